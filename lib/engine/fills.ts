import { discard } from '../http/message.js'
import { canonicalHost, canonicalTarget } from '../http/target.js'
import type { Cache } from '../store/cache.js'
import type { Entry } from '../store/entry.js'
import { Fill, type FillOptions } from './fill.js'
import type { Visit } from './visit.js'

/** The fills of each cache that a request can still join. */
const underWay = new WeakMap<Cache, Map<string, Fill>>()

function fillsOf(cache: Cache): Map<string, Fill> {
  const fills = underWay.get(cache) ?? new Map<string, Fill>()
  underWay.set(cache, fills)
  return fills
}

/** Requests that differ in the headers that the key is expected to vary by do not wait for each other. */
const nameOf = ({ query }: Visit, vary: readonly string[]) =>
  `${query.fingerprint} ${query.key}\n${query.signature(vary)}`

/** A fill to wait for, unless its URL has been purged since it began. Its tags are checked when they are known. */
export function findFill(visit: Visit, vary: readonly string[]): Fill | undefined {
  const { cache, request, lookup } = visit
  const fill = fillsOf(cache).get(nameOf(visit, vary))
  if (fill === undefined || fill.position === cache.log.position) return fill
  const url = { host: canonicalHost(request.host), target: canonicalTarget(lookup.query.target), tags: [] }
  return cache.log.touches(url, fill.position) ? undefined : fill
}

/** Stops newcomers from joining a fill that has turned out to be of no use to them. */
export function withdrawFill(visit: Visit, vary: readonly string[], fill: Fill): void {
  const fills = fillsOf(visit.cache)
  const name = nameOf(visit, vary)
  if (fills.get(name) === fill) fills.delete(name)
}

export function startFill(visit: Visit, options: FillOptions): Fill {
  const fill = new Fill(visit, options)
  const vary = options.sharedBy
  if (vary !== undefined) {
    fillsOf(visit.cache).set(nameOf(visit, vary), fill)
    void fill.done.then(() => withdrawFill(visit, vary, fill))
  }
  return fill
}

/** Fills the cache with no client waiting, unless that is under way already. */
export function fillInBackground(visit: Visit, previous: Entry | undefined, vary: readonly string[]): void {
  if (findFill(visit, vary)) return
  startFill(visit, { previous, verbatim: visit.lookup.signed, sharedBy: vary }).answer.then(
    (answer) => answer.kind === 'unshareable' && discard(answer.response.body),
    (error) => visit.services.events.report(error, visit.request),
  )
}

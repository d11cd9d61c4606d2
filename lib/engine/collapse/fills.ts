import { discard } from '../../http/message.js'
import { canonicalHost, canonicalTarget } from '../../http/target.js'
import type { Cache } from '../../store/cache.js'
import type { Entry } from '../../store/entry.js'
import { TransientMap } from '../../util/transient-map.js'
import type { CacheContext } from '../context.js'
import { Fill, type FillOptions } from './fill.js'

/** Each holds a connection to the origin, and no client's connection limits their number. */
const MOST_UNATTENDED = 1000

interface UnderWay {
  joinable: TransientMap<string, Fill>
  /** Those made in the background, or left by all their clients. */
  unattended: Set<Fill>
}

const byCache = new WeakMap<Cache, UnderWay>()

function underWay({ cache }: CacheContext): UnderWay {
  const fills = byCache.get(cache) ?? { joinable: new TransientMap(), unattended: new Set() }
  byCache.set(cache, fills)
  return fills
}

/** Requests that differ in the headers that the key is expected to vary by do not wait for each other. */
const nameOf = ({ matcher }: CacheContext, vary: readonly string[]) =>
  `${matcher.fingerprint} ${matcher.key}\n${matcher.signature(vary)}`

/** A fill to wait for, unless its URL has been purged since it began. Its tags are checked when they are known. */
export function findFill(context: CacheContext, vary: readonly string[]): Fill | undefined {
  const { cache, request, lookup } = context
  const fill = underWay(context).joinable.get(nameOf(context, vary))
  if (fill === undefined || fill.position === cache.log.position) return fill
  const url = { host: canonicalHost(request.host), target: canonicalTarget(lookup.query.target), tags: [] }
  return cache.log.touches(url, fill.position) ? undefined : fill
}

/** Stops newcomers from joining a fill that has turned out to be of no use to them. */
export function withdrawFill(context: CacheContext, vary: readonly string[], fill: Fill): void {
  const { joinable } = underWay(context)
  const name = nameOf(context, vary)
  if (joinable.get(name) === fill) joinable.delete(name)
}

export function startFill(context: CacheContext, options: FillOptions): Fill {
  const vary = options.collapseVary
  const { joinable, unattended } = underWay(context)
  const withdraw = () => vary && withdrawFill(context, vary, fill)
  const fill: Fill = new Fill(context, options, () => {
    if (unattended.size < MOST_UNATTENDED) unattended.add(fill)
    if (unattended.has(fill)) return
    withdraw()
    fill.abort()
  })
  if (vary) joinable.set(nameOf(context, vary), fill)
  void fill.done.then(() => {
    withdraw()
    unattended.delete(fill)
  })
  return fill
}

/** Fills the cache with no client waiting, unless that is under way already. If too many are, a later request will. */
export function fillInBackground(context: CacheContext, previous: Entry | undefined, vary: readonly string[]): void {
  const { unattended } = underWay(context)
  if (unattended.size >= MOST_UNATTENDED || findFill(context, vary)) return
  const fill = startFill(context, { previous, verbatim: context.lookup.hasAuthorization, collapseVary: vary })
  unattended.add(fill)
  fill.answer.then(
    (answer) => answer.kind === 'unshareable' && discard(answer.response.body),
    (error) => context.services.events.report(error, context.request),
  )
}

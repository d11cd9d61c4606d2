// Keeps track of the fills under way, so that a crowd of requests for one key makes one fetch.
import { discard } from '../../http/message.js'
import { canonicalHost, canonicalTarget } from '../../http/target.js'
import type { Cache } from '../../store/cache.js'
import type { Entry } from '../../store/entry.js'
import { TransientMap } from '../../util/transient-map.js'
import type { CacheContext, FillOptions } from '../context.js'
import { Fill, type FillOwner, type RunFill } from './fill.js'

/** Each unattended fill holds a connection to the origin, and nothing else limits their number. */
const MOST_UNATTENDED = 1000

/** Names a fill. Requests that differ in an expected `Vary` header get different names, and so do not collapse. */
const nameOf = ({ matcher }: CacheContext, vary: readonly string[]) =>
  `${matcher.fingerprint} ${matcher.key}\n${matcher.signature(vary)}`

/** The fills of one cache. */
class Fills implements FillOwner {
  readonly joinable = new TransientMap<string, Fill>()
  /** Fills that were started in the background, or that all their clients have left. */
  readonly unattended = new Set<Fill>()

  withdraw(fill: Fill): void {
    if (fill.name !== undefined && this.joinable.get(fill.name) === fill) this.joinable.delete(fill.name)
  }

  onDeserted(fill: Fill): void {
    if (this.unattended.size < MOST_UNATTENDED) this.unattended.add(fill)
    if (this.unattended.has(fill)) return
    this.withdraw(fill)
    fill.aborted.cancel()
  }

  onDone(fill: Fill): void {
    this.withdraw(fill)
    if (this.unattended.size > 0) this.unattended.delete(fill)
  }
}

const byCache = new WeakMap<Cache, Fills>()

function fillsOf({ cache }: CacheContext): Fills {
  let fills = byCache.get(cache)
  if (fills === undefined) {
    fills = new Fills()
    byCache.set(cache, fills)
  }
  return fills
}

/** A fill to wait for, unless its URL has been purged since it began. Its tags are checked once they are known. */
export function findFill(context: CacheContext, vary: readonly string[]): Fill | undefined {
  const { cache, request, lookup } = context
  const fill = fillsOf(context).joinable.get(nameOf(context, vary))
  if (fill === undefined || fill.position === cache.log.position) return fill
  const url = { host: canonicalHost(request.host), target: canonicalTarget(lookup.query.target), tags: [] }
  return cache.log.touches(url, fill.position) ? undefined : fill
}

/** Stops later requests from joining a fill that has turned out to be of no use to them. */
export function withdrawFill(context: CacheContext, fill: Fill): void {
  fillsOf(context).withdraw(fill)
}

export function startFill(context: CacheContext, options: FillOptions, run: RunFill): Fill {
  const fills = fillsOf(context)
  const fill = new Fill(context, options, fills)
  fill.start(run)
  fill.name = options.collapseVary && nameOf(context, options.collapseVary)
  if (fill.name !== undefined) fills.joinable.set(fill.name, fill)
  return fill
}

/** Starts a fill that no client waits for. It does nothing if one is under way for the key, or too many are running. */
export function startBackgroundFill(
  context: CacheContext,
  previous: Entry | undefined,
  vary: readonly string[],
  run: RunFill,
): void {
  const { unattended } = fillsOf(context)
  if (unattended.size >= MOST_UNATTENDED || findFill(context, vary)) return
  const fill = startFill(context, { previous, verbatim: context.lookup.hasAuthorization, collapseVary: vary }, run)
  unattended.add(fill)
  fill.result.then(
    (result) => result.kind === 'unshareable' && discard(result.response.body),
    (error) => context.services.events.report(error, context.request),
  )
}

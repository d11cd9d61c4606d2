import { type Lookup, stripsSomethingTelling } from '../../policy/plan.js'
import type { Outcome } from '../../policy/reasons.js'
import { type Freshness, freshnessOf, isInLastTenth, isServable, secondsLeft } from '../../policy/reuse.js'
import type { Entry } from '../../store/entry.js'
import type { Slot } from '../../store/memory/slot.js'
import { ownCopy } from '../../util/own-copy.js'
import { gunzipSmall, SMALL_BODY } from '../body/codec.js'
import { chooseCoding } from '../body/codings.js'
import { fillInBackground } from '../collapse/fills.js'
import type { CacheContext } from '../context.js'
import { deliverEntry } from '../deliver/deliver.js'
import { isConditionalOrRange } from '../fetch/origin-request.js'
import type { Reply } from '../reply.js'
import type { Candidate } from '../store/storing.js'

/** All that a hit needs of a visit. */
export type Reading = Pick<CacheContext, 'lookup' | 'cache' | 'services'>

/** Whether what the origin answers to this request may be stored. */
export function mayFill({ origin, lookup }: CacheContext): boolean {
  return !origin.hasReadRequest || !stripsSomethingTelling(lookup)
}

/** Answers from the entry if its terms let this request have it now. Synchronous, as every memory hit is. */
export function answerFromEntry(
  context: CacheContext,
  { entry, slot, tier }: Omit<Candidate, 'position'>,
  now: number,
): Reply | undefined {
  const { lookup } = context
  const freshness = freshnessOf(entry.reuse, lookup, now)
  if (!isServable(freshness)) return undefined
  // A signed request is sent as it is or not at all, so only a plain GET can be the refresh.
  const refreshable = !lookup.hasAuthorization || (context.request.method === 'GET' && !isConditionalOrRange(lookup))
  if (freshness === 'revalidating' && !refreshable) return undefined

  if (slot) noteUse(context, slot, now)
  const reply = deliverEntry(context, slot?.entry ?? entry, {
    outcome: hitOutcome(context, entry, freshness, tier, now),
    now,
  })
  const due = freshness === 'revalidating' || (freshness === 'fresh' && isDueForRefresh(lookup, entry, now))
  if (due && refreshable && mayFill(context) && !lookup.directives?.onlyIfCached) refresh(context, entry)
  return reply
}

function refresh(context: CacheContext, entry: Entry): void {
  const start = () => {
    const latest = context.cache.memory.find(context.matcher, context.services.now())?.entry ?? entry
    if (latest.fetchedAt <= entry.fetchedAt) fillInBackground(context, entry, entry.vary)
  }
  if (context.origin.whenFree) context.origin.whenFree(start)
  else fillInBackground(context, entry, entry.vary)
}

function hitOutcome({ lookup }: CacheContext, entry: Entry, freshness: Freshness, tier: string, now: number): Outcome {
  const detail =
    freshness === 'revalidating' ? 'stale-while-revalidate' : freshness === 'tolerated' ? 'max-stale' : undefined
  return { ttl: secondsLeft(entry.reuse, lookup.credentials, now), detail, tier }
}

export function isDueForRefresh({ rule }: Lookup, entry: Entry, now: number): boolean {
  return rule.settings.refreshAhead && isInLastTenth(entry.reuse, now)
}

/** Counts a hit. An entry that is asked for again earns the form that its clients want: Brotli, or a small plain body. */
export function noteUse({ lookup, cache, services }: Reading, slot: Slot, now: number): void {
  cache.memory.use(slot, now)
  const { body } = slot.entry
  if (body.gzip === undefined) return
  const { accepted } = lookup.request.headers.summary
  const isShell = body.fragments !== undefined
  if (body.br === undefined && !isShell && lookup.rule.settings.compress && accepted.choose(true) === 'br') {
    services.brotli.offer(slot, cache.memory)
  }
  const mayKeepPlain = body.identity === undefined && body.length <= SMALL_BODY && slot.hits > 1
  if (mayKeepPlain && (isShell || chooseCoding(body, accepted) === 'identity')) {
    cache.memory.addCoding(slot, body, { identity: ownCopy(gunzipSmall(body.gzip)) })
  }
}

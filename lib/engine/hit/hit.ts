import { type Lookup, stripsSomethingTelling } from '../../policy/plan.js'
import type { Outcome } from '../../policy/reasons.js'
import { isInLastTenth, isServable, type Standing, secondsLeft, standingOf } from '../../policy/terms.js'
import type { Entry } from '../../store/entry.js'
import type { Slot } from '../../store/memory/slot.js'
import { ownCopy } from '../../store/own-copy.js'
import { gunzipSmall, SMALL_BODY } from '../codec.js'
import { deliverEntry } from '../delivery/deliver.js'
import { chooseForm } from '../delivery/forms.js'
import { asksForLess } from '../fill/fill-request.js'
import { fillInBackground } from '../fill/fills.js'
import type { Known } from '../fill/storing.js'
import type { Reply } from '../reply.js'
import type { Visit } from '../visit.js'

/** All that a hit needs of a visit. */
export type Reading = Pick<Visit, 'lookup' | 'cache' | 'services'>

/** Whether what the origin answers to this request may be stored. */
export function mayFill({ origin, lookup }: Visit): boolean {
  return !origin.hasReadRequest || !stripsSomethingTelling(lookup)
}

/** Answers from the entry if its terms let this request have it now. Synchronous, as every memory hit is. */
export function answerFromEntry(
  visit: Visit,
  { entry, slot, tier }: Omit<Known, 'position'>,
  now: number,
): Reply | undefined {
  const { lookup } = visit
  const standing = standingOf(entry.terms, lookup, now)
  if (!isServable(standing)) return undefined
  // A signed request is sent as it is or not at all, so only a plain GET can be the refresh.
  const refreshable = !lookup.signed || (visit.request.method === 'GET' && !asksForLess(lookup))
  if (standing === 'revalidating' && !refreshable) return undefined

  if (slot) noteUse(visit, slot, now)
  const reply = deliverEntry(visit, slot?.entry ?? entry, {
    outcome: hitOutcome(visit, entry, standing, tier, now),
    now,
  })
  const due = standing === 'revalidating' || (standing === 'fresh' && isDueForRefresh(lookup, entry, now))
  if (due && refreshable && mayFill(visit) && !lookup.wishes?.onlyIfCached) refresh(visit, entry)
  return reply
}

function refresh(visit: Visit, entry: Entry): void {
  const start = () => {
    const latest = visit.cache.memory.find(visit.query, visit.services.now())?.entry ?? entry
    if (latest.fetchedAt <= entry.fetchedAt) fillInBackground(visit, entry, entry.vary)
  }
  if (visit.origin.whenFree) visit.origin.whenFree(start)
  else fillInBackground(visit, entry, entry.vary)
}

function hitOutcome({ lookup }: Visit, entry: Entry, standing: Standing, tier: string, now: number): Outcome {
  const detail =
    standing === 'revalidating' ? 'stale-while-revalidate' : standing === 'tolerated' ? 'max-stale' : undefined
  return { ttl: secondsLeft(entry.terms, lookup.credentials, now), detail, tier }
}

export function isDueForRefresh({ rule }: Lookup, entry: Entry, now: number): boolean {
  return rule.settings.refreshAhead && isInLastTenth(entry.terms, now)
}

/** Counts a hit. An entry that is asked for again earns the form that its clients want: Brotli, or a small plain body. */
export function noteUse({ lookup, cache, services }: Reading, slot: Slot, now: number): void {
  cache.memory.use(slot, now)
  const { body } = slot.entry
  if (body.gzip === undefined) return
  const { accepted } = lookup.request.sender.traits
  const isShell = body.fragments !== undefined
  if (body.br === undefined && !isShell && lookup.rule.settings.compress && accepted.choose(true) === 'br') {
    services.brotli.offer(slot, cache.memory)
  }
  const mayKeepPlain = body.identity === undefined && body.length <= SMALL_BODY && slot.hits > 1
  if (mayKeepPlain && (isShell || chooseForm(body, accepted) === 'identity')) {
    cache.memory.addForm(slot, body, { identity: ownCopy(gunzipSmall(body.gzip)) })
  }
}

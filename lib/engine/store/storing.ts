import type { OriginResponse } from '../../origin/origin.js'
import { addToVary } from '../../policy/client-headers.js'
import { deadlinesFor, isOriginFailure } from '../../policy/reuse.js'
import { isSameVariant } from '../../policy/variant.js'
import type { Found } from '../../store/backing.js'
import type { Entry } from '../../store/entry.js'
import type { Slot } from '../../store/memory/slot.js'
import type { CacheContext } from '../context.js'
import { weakensEtag } from '../services/weakened-etags.js'

/** An entry in hand, and the purge log's position when it was known to be clear. */
export interface Held {
  entry: Entry
  position: number
}

export interface Stored {
  /** Why it was not stored, if so. */
  refused: 'purged' | 'too-large' | undefined
  /** Settles when the lower tiers have it. */
  written: Promise<void> | undefined
}

/** The one way by which a response enters the cache. `replaces` is the entry that its fetch set out from. */
export function store(context: CacheContext, fetched: Held, replaces: Entry | undefined): Stored {
  const { cache, matcher, services, request } = context
  const now = services.now()
  const entry = cache.log.applyPurgesSince(fetched.entry, fetched.position)
  if (weakensEtag(fetched.entry) && fetched.entry.originHeaders.includes(fetched.entry.body.etag)) {
    services.weakened.note(request, fetched.entry.body.etag)
  }
  // Under another `Vary` it would stay behind the new entry, and be served again once that had gone.
  if (replaces && wasReadable(replaces, context) && !isSameVariant(replaces, fetched.entry)) retire(context, replaces)
  if (entry === undefined) return { refused: 'purged', written: undefined }

  const current = cache.memory.find(matcher, now)?.entry
  const overtaken =
    current !== undefined && current.fetchedAt !== replaces?.fetchedAt && current.fetchedAt > entry.fetchedAt
  if (overtaken) return { refused: undefined, written: undefined }
  const slot = cache.memory.put(entry, now)
  if (slot === undefined && cache.backing === undefined) return { refused: 'too-large', written: undefined }
  services.events.emit('store', { cache: cache.name, entry })
  return { refused: undefined, written: cache.backing?.write(entry) }
}

const wasReadable = ({ reuse }: Entry, { lookup }: CacheContext) =>
  deadlinesFor(reuse, lookup.credentials) !== undefined

/** Whether storing an error would take the place of a good copy that can still stand in for it. */
export function wouldDisplaceGoodCopy(status: number, previous: Entry | undefined, now: number): boolean {
  if (!isOriginFailure(status) || previous === undefined || isOriginFailure(previous.status)) return false
  const { ifError, whileRevalidating } = previous.reuse.anonymous
  return now < Math.max(ifError, whileRevalidating)
}

/** An error page seldom has the `Vary` of the real one. Stored without it, it would hide every other variant. */
export function confinedToVariant({ cache, matcher }: CacheContext, response: OriginResponse): OriginResponse {
  if (!isOriginFailure(response.status)) return response
  return { ...response, headers: addToVary(response.headers, cache.memory.varyOf(matcher) ?? []) }
}

/** Removes an entry that the origin has answered with something that cannot take its place. */
export function retire({ cache, matcher, services }: CacheContext, entry: Entry): void {
  const slot = cache.memory.find(matcher, services.now())
  if (slot !== undefined && slot.entry.fetchedAt !== entry.fetchedAt) return
  if (slot !== undefined) cache.memory.remove(slot)
  cache.backing?.remove(entry)
}

/** What a request has to go on: the entry that suits it, with its slot if it is in memory. */
export interface Candidate extends Held {
  slot: Slot | undefined
  tier: string
}

/** The best entry known right now. `below` is what a lower tier gave earlier, which a purge may have reached since. */
export function findBestEntry({ cache, matcher, services }: CacheContext, below?: Candidate): Candidate | undefined {
  const { position } = cache.log
  const slot = cache.memory.find(matcher, services.now())
  if (slot !== undefined)
    return { entry: slot.entry, position, slot, tier: slot === below?.slot ? below.tier : 'memory' }
  const entry = below && cache.log.applyPurgesSince(below.entry, below.position)
  return entry && below && { entry, position, slot: undefined, tier: below.tier }
}

/** Brings what a lower tier gave into memory, unless a purge since `position` reached it or memory has a later one. */
export function promote(
  { cache, matcher, services }: CacheContext,
  found: Found,
  position: number,
): Candidate | undefined {
  const now = services.now()
  const entry = cache.log.applyPurgesSince(found.entry, position)
  if (entry === undefined || now >= entry.reuse.keepUntil || !cache.admits(entry.body)) return undefined
  const current = cache.memory.find(matcher, now)
  const isNews = current === undefined || current.entry.fetchedAt < entry.fetchedAt
  const slot = isNews ? cache.memory.put(entry, now) : current
  return { entry: slot?.entry ?? entry, position: cache.log.position, slot, tier: found.tier }
}

import type { CacheConfig } from '../../config/config.js'
import { locatorOf, matcherFor, type Purge, type PurgeMatcher, type Selector } from '../../policy/purge.js'
import { softened } from '../../policy/reuse.js'
import { isSameVariant, type VariantMatcher } from '../../policy/variant.js'
import { inSlices } from '../../util/slices.js'
import { type Entry, MOST_VARIANTS, type StoredBody } from '../entry.js'
import { createEvictionPolicy } from '../eviction/create.js'
import type { Capacity, EvictionPolicy } from '../eviction/policy.js'
import { compact } from './compact.js'
import { Indexes, type Place } from './indexes.js'
import { LargeMap } from './large-collections.js'
import { matcherForAny } from './matching.js'
import { PinnedBytes } from './pins.js'
import { sizeOf, sizeOfHeads } from './size.js'
import { Slot } from './slot.js'

/** Lower tiers hear of an entry's use this often in each `idle` period. */
const NOTES_PER_IDLE = 4

/** Told of entries that go for want of room, or because their time is over. */
export type DropListener = (why: 'evict' | 'expire', entry: Entry) => void

/** A purge whose entries are still being removed. It reaches slots up to `lastSerial`, and no later ones. */
interface Reclaim {
  purge: Purge
  matches: PurgeMatcher
  lastSerial: number
  count: number
}

/** The first tier. Everything here is synchronous, except for reclaiming many entries. */
export class MemoryStore {
  /** Runs before each lookup, and may suspend. */
  beforeUse: (() => void) | undefined
  /** Told, now and then, of an entry with an `idle` limit that is still being asked for. */
  onStillWanted: ((entry: Entry) => void) | undefined
  readonly pinned = new PinnedBytes()
  /** The newest variant of each key; the others hang from it. */
  readonly #slots = new LargeMap<Slot>()
  readonly #indexes = new Indexes()
  readonly #eviction: EvictionPolicy<Slot>
  readonly #onDrop: DropListener
  #capacity: Capacity
  #reclaims: Reclaim[] = []
  #serial = 0
  #suspendedUpTo = 0
  #bytes = 0
  #entries = 0
  #evictions = 0

  constructor(eviction: CacheConfig['eviction'], capacity: Capacity, onDrop: DropListener) {
    this.#capacity = capacity
    this.#eviction = createEvictionPolicy(eviction, capacity)
    this.#onDrop = onDrop
  }

  get usage() {
    return { entries: this.#entries, bytes: this.#bytes, limit: this.#capacity.bytes, evictions: this.#evictions }
  }

  /** The newest entry that suits the request. Finding it does not count as use. */
  find(matcher: VariantMatcher, now: number): Slot | undefined {
    this.beforeUse?.()
    for (let slot = this.#slots.get(matcher.key); slot !== undefined; slot = slot.nextVariant) {
      const { entry } = slot
      if (slot.serial <= this.#suspendedUpTo) continue
      if (entry.fingerprint !== matcher.fingerprint || !matcher.matches(entry)) continue
      if (now >= slot.endsAt) this.#drop(slot, 'expire')
      else if (this.#reclaims.length === 0 || this.#survivesReclaims(slot)) return slot
    }
    return undefined
  }

  /** The `Vary` names last stored under this key; `undefined` if nothing is. */
  varyOf(matcher: VariantMatcher): readonly string[] | undefined {
    const slot = this.#slots.get(matcher.key)
    if (slot === undefined || slot.serial <= this.#suspendedUpTo) return undefined
    return slot.entry.fingerprint === matcher.fingerprint ? slot.entry.vary : undefined
  }

  use(slot: Slot, now: number): void {
    const { entry } = slot
    if (entry.idle !== undefined && this.onStillWanted) {
      const period = entry.idle / NOTES_PER_IDLE
      if (Math.floor(now / period) !== Math.floor(slot.lastUsedAt / period)) this.onStillWanted(entry)
    }
    slot.hits++
    slot.lastUsedAt = now
    this.#eviction.touch(slot)
  }

  /** Stores an entry in place of the same variant. The caller has screened it against the purge log. */
  put(entry: Entry, now: number): Slot | undefined {
    const variants = this.#variants(entry.key)
    for (const each of variants) if (each.entry.fingerprint !== entry.fingerprint) this.remove(each)
    const same = variants.find((each) => each.held && isSameVariant(each.entry, entry))
    const size = sizeOf(entry)
    if (size > this.#capacity.bytes) {
      if (same) this.remove(same)
      return undefined
    }
    if (same) return this.#replace(same, compact(entry), size, now)

    const held = variants.filter((each) => each.held)
    if (held.length >= MOST_VARIANTS)
      this.#drop(
        held.reduce((least, each) => (each.hits <= least.hits ? each : least)),
        'evict',
      )
    this.#makeRoom(size, 1)
    const slot = new Slot(compact(entry), now)
    slot.size = size
    this.#file(slot)
    this.#eviction.add(slot)
    this.#bytes += size
    this.#entries++
    return slot
  }

  /** Adds another form of the slot's body, unless that body has been replaced or removed meanwhile. */
  addCoding(slot: Slot, of: StoredBody, form: { identity: Buffer } | { br: Buffer }): void {
    if (!slot.held || slot.entry.body.gzip !== of.gzip) return
    const entry = compact({ ...slot.entry, body: { ...slot.entry.body, ...form } })
    const size = sizeOf(entry)
    if (size > this.#capacity.bytes) return
    slot.entry = entry
    slot.heads = undefined
    this.#resize(slot, size)
  }

  /** Keeps a prepared response head with the slot, until its entry changes. */
  addHead(slot: Slot, index: number, head: { length: number }): void {
    // An array that grew by assignment would take room for 17 more.
    const heads = Array.from({ length: Math.max(index + 1, slot.heads?.length ?? 0) }, (_, at) => slot.heads?.[at])
    heads[index] = head
    const size = slot.size - sizeOfHeads(slot.heads) + sizeOfHeads(heads)
    if (!slot.held || size > this.#capacity.bytes) return
    slot.heads = heads
    this.#resize(slot, size)
  }

  remove(slot: Slot): void {
    if (!slot.held) return
    slot.held = false
    this.#unfile(slot)
    this.#eviction.remove(slot)
    this.pinned.add(slot.entry.body)
    this.#bytes -= slot.size
    this.#entries--
  }

  /** Takes effect at once, and resolves with the number of entries that it reached once their memory is free. */
  async purge(purge: Purge): Promise<number> {
    const reclaim = { purge, matches: matcherForAny(purge.selectors), lastSerial: this.#serial, count: 0 }
    const indexes = this.#indexes
    const candidates = (function* () {
      for (const selector of purge.selectors) yield* indexes.candidates(selector)
    })()
    this.#reclaims.push(reclaim)
    await inSlices(() => {
      const { done, value: slot } = candidates.next()
      if (slot) this.#survivesReclaims(slot)
      if (done) this.#reclaims = this.#reclaims.filter((each) => each !== reclaim)
      return !done
    })
    return reclaim.count
  }

  /** Hides everything now held from `find`, until `resume`. Purges still reach it. */
  suspend(): void {
    this.#suspendedUpTo = this.#serial
  }

  resume(): void {
    this.#suspendedUpTo = 0
  }

  /** Drops what has outlived its use. */
  sweep(now: number): Promise<void> {
    return inSlices(() => {
      const slot = this.#indexes.nextToEnd
      if (slot === undefined || slot.sweepAt > now) return false
      if (slot.endsAt > now) this.#indexes.postpone(slot)
      else this.#drop(slot, 'expire')
      return true
    })
  }

  setCapacity(capacity: Capacity): Promise<void> {
    this.#capacity = capacity
    this.#eviction.setCapacity(capacity)
    return inSlices(() => this.#isOver(0, 0) && this.#evictOne())
  }

  /** The slots that a selector matches, without counting as use; `undefined` marks a step that found none. */
  *select(selector: Selector, after?: Place): Generator<Slot | undefined> {
    const matches = matcherFor(selector)
    for (const slot of this.#indexes.candidates(selector, after)) {
      yield slot && matches(slot.entry) && this.#survivesReclaims(slot) ? slot : undefined
    }
  }

  /** Applies to one slot every purge under way that reaches it. */
  #survivesReclaims(slot: Slot): boolean {
    const reaching = this.#reclaims.filter(
      ({ lastSerial, matches }) => slot.serial <= lastSerial && matches(slot.entry),
    )
    if (reaching.length === 0) return true
    for (const reclaim of reaching) reclaim.count++
    // The new serial of a softened slot would end its suspension.
    if (slot.serial <= this.#suspendedUpTo || reaching.some(({ purge }) => !purge.soft)) {
      this.remove(slot)
      return false
    }
    const at = Math.min(...reaching.map(({ purge }) => purge.at))
    // A new serial puts it beyond these purges, so that none counts it twice.
    this.#indexes.delete(slot)
    slot.entry = compact({ ...slot.entry, reuse: softened(slot.entry.reuse, at) })
    slot.serial = ++this.#serial
    this.#indexes.add(slot)
    return true
  }

  #replace(slot: Slot, entry: Entry, size: number, now: number): Slot | undefined {
    this.#unfile(slot)
    this.pinned.add(slot.entry.body, entry.body)
    slot.entry = entry
    slot.heads = undefined
    slot.locator = locatorOf(entry.target)
    slot.lastUsedAt = now
    this.#file(slot)
    this.#resize(slot, size)
    return slot.held ? slot : undefined
  }

  #variants(key: string): Slot[] {
    const variants: Slot[] = []
    for (let slot = this.#slots.get(key); slot !== undefined; slot = slot.nextVariant) variants.push(slot)
    return variants
  }

  #file(slot: Slot): void {
    slot.serial = ++this.#serial
    slot.nextVariant = this.#slots.get(slot.key)
    this.#slots.set(slot.key, slot)
    this.#indexes.add(slot)
  }

  /** Leaves `nextVariant` as it is, so that a walk over the variants can go on from a removed slot. */
  #unfile(slot: Slot): void {
    this.#indexes.delete(slot)
    let newer = this.#slots.get(slot.key)
    if (newer === slot) {
      if (slot.nextVariant) this.#slots.set(slot.key, slot.nextVariant)
      else this.#slots.delete(slot.key)
      return
    }
    while (newer && newer.nextVariant !== slot) newer = newer.nextVariant
    if (newer) newer.nextVariant = slot.nextVariant
  }

  #resize(slot: Slot, size: number): void {
    const growth = size - slot.size
    this.#bytes += growth
    this.#eviction.resize(slot, size)
    this.#makeRoom(0, 0, growth)
  }

  /** Frees no more than the newcomer needs, so that a budget that has just shrunk is not reached in one step. */
  #makeRoom(bytes: number, entries: number, needed = bytes): void {
    const floor = this.#bytes - needed
    while (this.#isOver(bytes, entries) && this.#bytes > floor && this.#evictOne());
  }

  #isOver(bytes: number, entries: number): boolean {
    return this.#bytes + bytes > this.#capacity.bytes || this.#entries + entries > this.#capacity.entries
  }

  #evictOne(): boolean {
    const victim = this.#eviction.evict()
    if (victim) this.#drop(victim, 'evict')
    return victim !== undefined
  }

  #drop(slot: Slot, why: 'evict' | 'expire'): void {
    this.remove(slot)
    if (why === 'evict') this.#evictions++
    this.#onDrop(why, slot.entry)
  }
}

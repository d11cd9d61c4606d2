import type { Database, RootDatabase } from 'lmdb'
import { matcherFor, type Purge, type Purgeable, type Selector } from '../../policy/purge.js'
import { ignore, within } from '../../util/time-limit.js'
import { MOST_VARIANTS } from '../entry.js'
import type { Address, EncodedEntry, StoredVariants } from '../tiers/backend.js'
import { BY_END, BY_USE, orderedKey, orderIn, purgeKeys, serialIn, startFor } from './index-keys.js'
import type { DiskTotals } from './protocol.js'

/** All that is needed to find, evict and purge an entry without reading its bytes. */
interface Label extends Address, Purgeable {
  size: number
  endsAt: number
  /** The turn at which it was last written or read. */
  usedAt: number
}

interface Counters {
  entries: number
  bytes: number
  /** Grows with each write and each noted read. An entry's serial is the turn that wrote it. */
  turn: number
}

const COUNTERS = 'counters'
const NOTHING = Buffer.alloc(0)
/** Of `size`, for entries. The rest is for the purge log, and for free pages that LMDB cannot use again yet. */
const ENTRY_SHARE = 0.85
const BATCH = 500
/** Of purges that have answered. What any further ones leave is hidden by the log, and is evicted in time. */
const MOST_IN_BACKGROUND = 8
/** A purge answers after this long, with the count so far. The log hides the rest while they are being removed. */
const LONGEST_COUNT_MS = 2000

/** The entries in the disk's database. The least recently used goes first. */
export class DiskEntries {
  readonly #root: RootDatabase
  readonly #bodies: Database<Buffer, number>
  readonly #labels: Database<Label, number>
  /** The serial and the end of each variant of a key. */
  readonly #variants: Database<Record<string, [serial: number, endsAt: number]>, string>
  readonly #index: Database<Buffer, Buffer>
  readonly #counters: Database<Counters, string>
  readonly #room: number
  /** That of the system that made the file: 4KB on most, and 16KB on Apple silicon. */
  readonly #pageBytes: number
  #evictions = 0
  #reclaiming = 0
  #inBackground = 0

  constructor(root: RootDatabase, size: number) {
    this.#root = root
    this.#bodies = root.openDB('bodies', { encoding: 'binary' })
    this.#labels = root.openDB('labels', { encoding: 'json' })
    this.#variants = root.openDB('variants', { encoding: 'json' })
    this.#index = root.openDB('index', { encoding: 'binary', keyEncoding: 'binary' })
    this.#counters = root.openDB('counters', { encoding: 'json' })
    this.#room = size * ENTRY_SHARE
    this.#pageBytes = (root.getStats() as { pageSize: number }).pageSize
  }

  totals(): DiskTotals {
    const { entries, bytes } = this.#readCounters()
    return { entries, bytes, evictions: this.#evictions }
  }

  get({ key, variant }: Address): StoredVariants {
    const variants = this.#variants.get(key) ?? {}
    const ends = Object.fromEntries(Object.entries(variants).map(([name, [, endsAt]]) => [name, endsAt]))
    const serial = variants[variant]?.[0]
    if (serial === undefined) return { ends, bytes: undefined }
    // A use is worth a write only for an entry that has come some way toward eviction.
    const { turn, entries } = this.#readCounters()
    if (turn - (this.#labels.get(serial)?.usedAt ?? turn) > entries / 2) this.prolong({ key, variant }, 0).catch(ignore)
    return { ends, bytes: this.#bodies.getBinary(serial) }
  }

  put(encoded: EncodedEntry): Promise<void> {
    const { key, variant, bytes, endsAt, subject } = encoded
    return this.#change((counters) => {
      this.#delete(this.#serialOf({ key, variant }), counters)
      const size = footprint(encoded, this.#pageBytes)
      if (size > this.#room) return
      const others = Object.values(this.#variants.get(key) ?? {})
      if (others.length >= MOST_VARIANTS) this.#delete(others.sort((a, b) => a[1] - b[1])[0]?.[0], counters)
      // No more than it needs, so that a size that has been lowered is reached by the sweep, in batches.
      const room = Math.max(this.#room, counters.bytes)
      while (counters.bytes + size > room && this.#evictOne(counters));

      const serial = ++counters.turn
      // Appending fills each page before it begins the next.
      this.#bodies.putSync(serial, bytes, { append: true })
      this.#file(serial, { key, variant, ...subject, size, endsAt, usedAt: serial })
      for (const each of purgeKeys(subject, serial)) this.#index.putSync(each, NOTHING)
      counters.entries++
      counters.bytes += size
    })
  }

  /** Counts as a use. */
  prolong(address: Address, endsAt: number): Promise<void> {
    return this.#change((counters) => {
      const serial = this.#serialOf(address)
      const label = serial === undefined ? undefined : this.#labels.get(serial)
      if (serial === undefined || label === undefined) return
      for (const each of orderKeys(serial, label)) this.#index.removeSync(each)
      this.#file(serial, { ...label, endsAt: Math.max(endsAt, label.endsAt), usedAt: ++counters.turn })
    })
  }

  remove(address: Address): Promise<void> {
    return this.#change((counters) => void this.#delete(this.#serialOf(address), counters))
  }

  /** Counts the entries that the purge names and, unless it is soft, removes them. */
  async reclaim({ selectors, soft }: Purge): Promise<number> {
    const found = new Set<number>()
    const stop = new AbortController()
    this.#reclaiming++
    // Finding is ten times quicker than removing, so it comes first.
    const work = this.#find(selectors, found, stop.signal)
      .then(() => (soft ? undefined : this.#deleteAll([...found], stop.signal)))
      .catch(ignore)
      .then(() => this.#reclaiming--)
    await within(LONGEST_COUNT_MS, work).catch(() => {
      if (soft || this.#inBackground >= MOST_IN_BACKGROUND) return stop.abort()
      this.#inBackground++
      void work.then(() => this.#inBackground--)
    })
    return found.size
  }

  /** Purges divide one batch between them, so that however many there are, the log's next write does not wait long. */
  get #share(): number {
    return Math.ceil(BATCH / this.#reclaiming)
  }

  async #deleteAll(serials: number[], stop: AbortSignal): Promise<void> {
    while (serials.length > 0 && !stop.aborted) {
      await this.#change((counters) => {
        for (const serial of serials.splice(-this.#share)) this.#delete(serial, counters)
      })
    }
  }

  async #find(selectors: Selector[], found: Set<number>, stop: AbortSignal): Promise<void> {
    // A transaction, so that it comes after the writes that were asked for before it.
    const { turn } = await this.#root.transaction(() => this.#readCounters())
    let steps = 0
    for (const selector of selectors) {
      const matches = matcherFor(selector)
      for (const serial of this.#serialsUnder(startFor(selector))) {
        const label = serial <= turn ? this.#labels.get(serial) : undefined
        if (label && matches(label)) found.add(serial)
        if (++steps < this.#share) continue
        steps = 0
        await new Promise(setImmediate)
        if (stop.aborted) return
      }
    }
  }

  /** Removes the entries that have ended, and those that a lowered size has no room for. */
  async sweep(now: number): Promise<void> {
    const ended = () => this.#keysUnder(BY_END, BY_END, 1).find((key) => orderIn(key) <= now)
    let more = ended() !== undefined || this.#readCounters().bytes > this.#room
    while (more) {
      more = await this.#change((counters) => {
        for (let steps = 0; steps < BATCH; steps++) {
          const key = ended()
          if (key) this.#deleteIndexed(key, counters)
          else if (counters.bytes <= this.#room || !this.#evictOne(counters)) return false
        }
        return true
      })
    }
  }

  /** LMDB commits the changes of one turn of the event loop together. */
  #change<Result>(change: (counters: Counters) => Result): Promise<Result> {
    return this.#root.transaction(() => {
      const counters = this.#readCounters()
      const result = change(counters)
      this.#counters.putSync(COUNTERS, counters)
      return result
    })
  }

  #readCounters(): Counters {
    return this.#counters.get(COUNTERS) ?? { entries: 0, bytes: 0, turn: 0 }
  }

  #serialOf({ key, variant }: Address): number | undefined {
    return this.#variants.get(key)?.[variant]?.[0]
  }

  #file(serial: number, label: Label): void {
    this.#labels.putSync(serial, label)
    this.#variants.putSync(label.key, { ...this.#variants.get(label.key), [label.variant]: [serial, label.endsAt] })
    for (const each of orderKeys(serial, label)) this.#index.putSync(each, NOTHING)
  }

  #delete(serial: number | undefined, counters: Counters): boolean {
    const label = serial === undefined ? undefined : this.#labels.get(serial)
    if (serial === undefined || label === undefined) return false
    this.#bodies.removeSync(serial)
    this.#labels.removeSync(serial)
    for (const each of [...orderKeys(serial, label), ...purgeKeys(label, serial)]) this.#index.removeSync(each)
    const { [label.variant]: _, ...others } = this.#variants.get(label.key) ?? {}
    if (Object.keys(others).length === 0) this.#variants.removeSync(label.key)
    else this.#variants.putSync(label.key, others)
    counters.entries--
    counters.bytes -= label.size
    return true
  }

  /** The key goes even if damage has parted it from its entry, or a walk over the index would never get past it. */
  #deleteIndexed(key: Buffer, counters: Counters): void {
    this.#delete(serialIn(key), counters)
    this.#index.removeSync(key)
  }

  #evictOne(counters: Counters): boolean {
    const [oldest] = this.#keysUnder(BY_USE, BY_USE, 1)
    if (oldest === undefined) return false
    this.#deleteIndexed(oldest, counters)
    this.#evictions++
    return true
  }

  /** Holds no cursor between batches, so the database may change meanwhile. */
  *#serialsUnder(prefix: Buffer): Generator<number> {
    for (let start = prefix; ; ) {
      const limit = this.#share
      const keys = this.#keysUnder(prefix, start, limit)
      yield* keys.map(serialIn)
      const last = keys[limit - 1]
      if (last === undefined) return
      start = Buffer.concat([last, Buffer.of(0)])
    }
  }

  #keysUnder(prefix: Buffer, start: Buffer, limit: number): Buffer[] {
    const keys: Buffer[] = []
    for (const key of this.#index.getKeys({ start, limit })) {
      if (!prefix.equals(key.subarray(0, prefix.length))) break
      keys.push(Buffer.from(key))
    }
    return keys
  }
}

function orderKeys(serial: number, { endsAt, usedAt }: Label): Buffer[] {
  return [orderedKey(BY_END, endsAt, serial), orderedKey(BY_USE, usedAt, serial)]
}

/** About what an entry takes in the file. A value of over half a page has whole pages to itself. */
function footprint({ bytes, variant, subject: { host, target, tags } }: EncodedEntry, pageBytes: number): number {
  const body =
    bytes.length > pageBytes / 2 - 64 ? Math.ceil((bytes.length + 32) / pageBytes) * pageBytes : bytes.length * 1.5
  const texts = host.length + 2 * (variant.length + target.length) + tags.reduce((sum, tag) => sum + tag.length + 40, 0)
  return Math.ceil(body + 500 + texts * 1.5)
}

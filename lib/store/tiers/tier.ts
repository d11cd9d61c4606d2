import type { Purge } from '../../policy/purge.js'
import type { VariantMatcher } from '../../policy/variant.js'
import { ignore, within } from '../../util/time-limit.js'
import { TransientMap } from '../../util/transient-map.js'
import type { TierUsage } from '../backing.js'
import type { Entry } from '../entry.js'
import { decodeEntry, encodeEntry, type Stamped } from '../format/entry-format.js'
import { addressOf, backendKey, PLAIN, restored, suits, withDigests } from './addresses.js'
import type { Address, StorageBackend } from './backend.js'
import type { Health } from './health.js'
import type { Ledger } from './journal.js'

export interface TierOptions {
  name: string
  backend: StorageBackend
  ledger: Ledger
  health: Health
  readDeadline: number
  now(): number
}

const WRITE_DEADLINE_MS = 5000
const QUEUE_LIMITS = { writes: 10_000, bytes: 64 * 1024 * 1024 }
/** Several variants suit one request only while the origin is changing its `Vary`. */
const MOST_CANDIDATES = 4
/** So that every stored key has an expiry. */
const LONGEST_STAY_MS = 366 * 24 * 60 * 60 * 1000

/** One tier below memory: entries on a shelf, judged by a purge log. No call rejects. */
export class Tier {
  readonly name: string
  readonly #options: TierOptions
  readonly #reads = new TransientMap<string, Promise<{ ends: Record<string, number>; stamped: Stamped | undefined }>>()
  readonly #writes = new Set<Promise<unknown>>()
  #queuedBytes = 0

  constructor(options: TierOptions) {
    this.name = options.name
    this.#options = options
  }

  /** The entries that suit the request, to be passed to `newest`. Unless `anew`, a read under way is shared. */
  async candidates(matcher: VariantMatcher, anew = false): Promise<Stamped[]> {
    const { ledger, health, readDeadline } = this.#options
    if (!ledger.usable) return []
    const read = () => Promise.all([this.#readVariants(matcher, anew), ledger.refresh()])
    return (await health.attempt('read', readDeadline, read))?.[0] ?? []
  }

  /** The latest of the candidates that is clear of every purge known at this moment. */
  newest(candidates: Stamped[]): Entry | undefined {
    const { ledger, now } = this.#options
    if (candidates.length === 0 || !ledger.usable) return undefined
    return candidates
      .flatMap((stamped) => ledger.applyPurgesSince(stamped) ?? [])
      .filter((entry) => now() < entry.reuse.keepUntil)
      .sort((a, b) => b.fetchedAt - a.fetchedAt)[0]
  }

  /** The entry must be clear of every purge known at this moment. A full queue drops it. */
  async write(entry: Entry): Promise<void> {
    const { backend, ledger, health } = this.#options
    const { stamp } = ledger
    const now = this.#options.now()
    const endsAt = endOf(entry, now)
    if (stamp === undefined || endsAt <= now) return
    if (this.#queuedBytes >= QUEUE_LIMITS.bytes) {
      health.errors++
      return
    }
    let size = 0
    await this.#change(() => {
      const bytes = encodeEntry({ entry: withDigests(entry), stamp })
      size = bytes.length
      this.#queuedBytes += size
      const subject = { host: entry.host, target: entry.target, tags: entry.tags }
      return backend.put({ ...addressOf(entry), bytes, endsAt, subject }, now)
    })
    this.#queuedBytes -= size
  }

  /** Notes that an entry with an `idle` limit has been asked for. */
  touch(entry: Entry): void {
    const now = this.#options.now()
    void this.#change(() => this.#options.backend.prolong(addressOf(entry), endOf(entry, now), now))
  }

  remove(entry: Entry): void {
    void this.#change(() => this.#options.backend.remove(addressOf(entry), this.#options.now()))
  }

  /** How many entries of this node the purge reached, as far as the shelf can tell. */
  async reclaim(purge: Purge): Promise<number> {
    const { backend } = this.#options
    return (backend.reclaim && (await this.#change(async () => backend.reclaim?.(purge)))) ?? 0
  }

  usage(): TierUsage {
    const { backend, health, ledger } = this.#options
    return { ...backend.usage?.(), errors: health.errors, available: health.available && ledger.usable }
  }

  /** Resolves when the writes made so far have ended. */
  async flush(): Promise<void> {
    await Promise.all(this.#writes)
  }

  async #change<Result>(call: () => Promise<Result>): Promise<Result | undefined> {
    const { health } = this.#options
    if (this.#writes.size >= QUEUE_LIMITS.writes) {
      health.errors++
      return undefined
    }
    const change = health.attempt('write', WRITE_DEADLINE_MS, call)
    this.#writes.add(change)
    const result = await change
    this.#writes.delete(change)
    return result
  }

  /** Most keys have no `Vary`, so the first call asks for that entry along with the list of variants. */
  async #readVariants(matcher: VariantMatcher, anew: boolean): Promise<Stamped[]> {
    const key = backendKey(matcher)
    const plain = await this.#read({ key, variant: PLAIN }, anew)
    const now = this.#options.now()
    const reads = Object.entries(plain.ends)
      .filter(([variant, endsAt]) => now < endsAt && (variant === PLAIN || suits(matcher, variant)))
      .slice(0, MOST_CANDIDATES)
      .map(([variant]) => (variant === PLAIN ? plain : this.#read({ key, variant }, anew)))
    return (await Promise.all(reads)).flatMap(({ stamped }) => (stamped && restored(stamped, matcher)) ?? [])
  }

  #read(address: Address, anew: boolean) {
    const { backend, health, readDeadline } = this.#options
    const name = address.key + address.variant
    const shared = anew ? undefined : this.#reads.get(name)
    if (shared) return shared
    const read = within(readDeadline, backend.get(address)).then(({ ends, bytes }) => {
      const stamped = bytes && decodeEntry(bytes)
      if (bytes && !stamped) health.errors++
      return { ends, stamped }
    })
    this.#reads.set(name, read)
    void read.catch(ignore).then(() => this.#reads.get(name) === read && this.#reads.delete(name))
    return read
  }
}

function endOf({ reuse, idle }: Entry, now: number): number {
  return Math.ceil(Math.min(reuse.keepUntil, now + Math.min(idle ?? LONGEST_STAY_MS, LONGEST_STAY_MS)))
}

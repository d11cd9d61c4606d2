import type { Purge } from '../../policy/purge.js'
import type { VariantMatcher } from '../../policy/variant.js'
import { atMost } from '../../util/time-limit.js'
import type { Backing, Found, Lease, PurgeResult, TierUsage } from '../backing.js'
import type { Entry } from '../entry.js'
import type { Stamped } from '../format/entry-format.js'
import type { Leases } from '../redis/leases.js'
import { backendKey } from './addresses.js'
import { digestOf } from './backend.js'
import { messageOf } from './health.js'
import type { Ledger } from './journal.js'
import type { Tier } from './tier.js'

export interface TierParts {
  /** Nearest first. */
  tiers: Tier[]
  /** By the name of the tier that holds the log. */
  ledgers: Map<string, Ledger>
  fleet: { tier: Tier; leases: Leases } | undefined
  /** Settles when every log has been read, or has failed to be. */
  opened: Promise<unknown>
  /** Called before anything is fetched or stored. */
  onUse(): void
  /** Ends connections and processes. */
  disconnect(): Promise<unknown>
}

const OPENING_MS = 5000
/** How long a request waits for tiers that are still opening. */
const EARLY_REQUEST_MS = 2000
const FLUSH_MS = 2000

/** Disk, Redis and Keyv, as one. */
export class LowerTiers implements Backing {
  readonly ready: Promise<void>
  readonly #parts: TierParts
  #opening = true
  #closing: Promise<void> | undefined

  constructor(parts: TierParts) {
    this.#parts = parts
    this.ready = atMost(OPENING_MS, parts.opened).then(() => {
      this.#opening = false
    })
  }

  async read(matcher: VariantMatcher, suffices: (entry: Entry) => boolean): Promise<Found | undefined> {
    if (this.#opening) await atMost(EARLY_REQUEST_MS, this.ready)
    this.#parts.onUse()
    const held = new Map<Tier, Stamped[]>()
    for (const tier of this.#parts.tiers) {
      const candidates = await tier.candidates(matcher)
      const entry = tier.newest(candidates)
      if (entry && suffices(entry)) return this.#found(tier, entry)
      held.set(tier, candidates)
    }
    // Screened again, since a purge may have come while a later tier was read.
    let best: { tier: Tier; entry: Entry } | undefined
    for (const [tier, candidates] of held) {
      const entry = tier.newest(candidates)
      if (entry && (best === undefined || entry.fetchedAt > best.entry.fetchedAt)) best = { tier, entry }
    }
    return best && this.#found(best.tier, best.entry)
  }

  async claim(
    matcher: VariantMatcher,
    vary: readonly string[],
    suffices: (entry: Entry) => boolean,
  ): Promise<Found | Lease | undefined> {
    const { fleet, onUse } = this.#parts
    onUse()
    if (fleet === undefined) return undefined
    const turn = await fleet.leases.take(digestOf(backendKey(matcher) + matcher.signature(vary)))
    if (turn === 'alone') return undefined
    // Even with the lease in hand: its last holder may have finished since this node looked.
    const lease = turn === 'waited' ? undefined : turn
    const entry = fleet.tier.newest(await fleet.tier.candidates(matcher, true))
    if (entry === undefined || !suffices(entry)) return lease
    lease?.release(true)
    return this.#found(fleet.tier, entry)
  }

  async write(entry: Entry): Promise<void> {
    const { tiers, fleet, onUse } = this.#parts
    onUse()
    const writes = new Map(tiers.map((tier) => [tier, tier.write(entry)]))
    // Other nodes are waiting, and not for this one's disk.
    await (fleet ? writes.get(fleet.tier) : Promise.all(writes.values()))
  }

  touch(entry: Entry): void {
    for (const tier of this.#parts.tiers) tier.touch(entry)
  }

  remove(entry: Entry): void {
    for (const tier of this.#parts.tiers) tier.remove(entry)
  }

  async purge(purge: Purge): Promise<PurgeResult> {
    const { tiers, ledgers } = this.#parts
    const failures: string[] = []
    const recorded = [...ledgers].map(([name, ledger]) =>
      ledger.record(purge).catch((error) => failures.push(`the ${name} tier did not confirm it (${messageOf(error)})`)),
    )
    const counts = await Promise.all(tiers.map((tier) => tier.reclaim(purge)))
    await Promise.all(recorded)
    return { purged: Math.max(...counts), failures }
  }

  async catchUp(): Promise<void> {
    const usable = [...this.#parts.ledgers.values()].filter((ledger) => ledger.usable)
    await atMost(EARLY_REQUEST_MS, Promise.all(usable.map((ledger) => ledger.refresh())))
  }

  async flush(): Promise<void> {
    await Promise.all(this.#parts.tiers.map((tier) => tier.flush()))
  }

  usage(): Record<string, TierUsage> {
    return Object.fromEntries(this.#parts.tiers.map((tier) => [tier.name, tier.usage()]))
  }

  close(): Promise<void> {
    this.#closing ??= this.#close()
    return this.#closing
  }

  async #close(): Promise<void> {
    const { ledgers, fleet, disconnect } = this.#parts
    await atMost(
      FLUSH_MS,
      this.flush().then(() => fleet?.leases.close()),
    )
    await Promise.all([...ledgers.values()].map((ledger) => ledger.close()))
    await disconnect()
  }

  /** Must follow the screening with no wait between, since it stamps the entry anew for the tiers above. */
  #found(tier: Tier, entry: Entry): Found {
    const { tiers } = this.#parts
    const depth = tiers.indexOf(tier)
    for (const above of tiers.slice(0, depth)) void above.write(entry)
    if (entry.idle !== undefined) for (const rest of tiers.slice(depth)) rest.touch(entry)
    return { entry, tier: tier.name }
  }
}

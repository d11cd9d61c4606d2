import type { Purge } from '../policy/purge.js'
import type { VariantMatcher } from '../policy/variant.js'
import type { Entry } from './entry.js'

export interface Found {
  entry: Entry
  /** The name of the tier that held it. */
  tier: string
}

/** The right to fetch a key for the whole fleet. It runs out by itself if it is never released. */
export interface Lease {
  /** `shared` says whether an entry was written that others can use; if not, they stop waiting for one. */
  release(shared: boolean): void
}

export interface TierUsage {
  entries?: number
  bytes?: number
  limit?: number
  evictions?: number
  /** Failed or timed-out calls. */
  errors?: number
  /** False while its circuit breaker is open. */
  available?: boolean
}

export interface PurgeResult {
  /** Entries removed here, or marked stale. */
  purged: number
  /** Why a tier or the fleet could not be told, if so. */
  failures: string[]
}

/** The tiers below memory, as one. No call rejects, and every call has a deadline: a tier that fails is a miss. */
export interface Backing {
  /** Resolves when the tiers have opened, have failed to, or have taken too long. */
  readonly ready: Promise<void>
  /**
   * The best entry for the request, as left by every purge that this node knew of when the call was made.
   * It may settle for the first one that `suffices`.
   */
  read(matcher: VariantMatcher, suffices: (entry: Entry) => boolean): Promise<Found | undefined>
  /**
   * Called before fetching, so that a fleet makes one fetch: gives the lease, or waits for its holder and gives the
   * entry that it stored, if that `suffices`. With neither, go ahead. `vary` are the names expected in `Vary`.
   */
  claim(
    matcher: VariantMatcher,
    vary: readonly string[],
    suffices: (entry: Entry) => boolean,
  ): Promise<Found | Lease | undefined>
  /** The entry is clear of every purge known at the moment of the call. */
  write(entry: Entry): Promise<void>
  /** Notes that an entry with an `idle` limit is still being asked for. */
  touch(entry: Entry): void
  /** Removes that variant, which the origin has withdrawn. */
  remove(entry: Entry): void
  /**
   * Call it just before applying the purge to memory. It hides the entries from `read` at once and, if it gives no
   * `failures`, that is durable and every connected node knows.
   */
  purge(purge: Purge): Promise<PurgeResult>
  /** Reads the purges that another worker has written. */
  catchUp(): Promise<void>
  /** Resolves when the writes made so far have ended. */
  flush(): Promise<void>
  usage(): Record<string, TierUsage>
  close(): Promise<void>
}

import type { CacheConfig } from '../config/config.js'
import type { Purge } from '../policy/purge.js'
import type { Backing, TierUsage } from './backing.js'
import { type DropListener, MemoryStore } from './memory/memory-store.js'
import { PurgeLog } from './purge-log.js'

/** What a cache needs from the process that it lives in. */
export interface CacheHost {
  now(): number
  /** How many workers divide `memory` and `maxEntries` between them. */
  workers: number
  onDrop: DropListener
  /** A lower tier has a problem that an operator should hear of. Requests go on without it. */
  onProblem(error: Error): void
  /** Such a problem is over. */
  onRecovery(message: string): void
}

export interface PurgeResult {
  /** Entries removed here, or marked stale. */
  purged: number
  /** Why a tier or the fleet could not be told, if so. */
  failures: string[]
}

/** One named cache: its memory, the tiers below, and the purges that they have seen. */
export class Cache {
  readonly name: string
  readonly memory: MemoryStore
  readonly log = new PurgeLog()
  readonly backing: Backing | undefined
  readonly #host: CacheHost
  #config: CacheConfig
  #filling = 0

  constructor(name: string, config: CacheConfig, host: CacheHost) {
    this.name = name
    this.#config = config
    this.#host = host
    this.memory = new MemoryStore(config.eviction, this.#capacity, host.onDrop)
    this.backing = undefined
  }

  get #capacity() {
    const { memory, maxEntries } = this.#config
    return {
      bytes: Math.floor(memory / this.#host.workers),
      entries: Math.max(1, Math.floor(maxEntries / this.#host.workers)),
    }
  }

  /** The largest body that can be stored, decoded or not. */
  get largestBody(): number {
    return Math.min(this.#config.maxEntrySize, this.#capacity.bytes)
  }

  /** Takes bytes from the budget of bodies being filled, if there are that many left. */
  reserve(bytes: number): boolean {
    if (this.#filling + bytes > this.#capacity.bytes) return false
    this.#filling += bytes
    return true
  }

  release(bytes: number): void {
    this.#filling -= bytes
  }

  /** Applies new budgets. Other settings need a restart. */
  resize(config: CacheConfig): Promise<void> {
    this.#config = config
    return this.memory.setCapacity(this.#capacity)
  }

  /** Purges every tier and tells the fleet. It takes effect here at once. */
  async purge(purge: Purge): Promise<PurgeResult> {
    const failures: string[] = []
    const below = this.backing
      ?.purge(purge)
      .catch((error: Error) => failures.push(`cache "${this.name}": ${error.message}`))
    const purged = await this.apply(purge)
    await below
    return { purged, failures }
  }

  /** Purges this process alone: for a purge that another worker or node has written to the lower tiers. */
  apply(purge: Purge): Promise<number> {
    this.log.append(purge)
    return this.memory.purge(purge)
  }

  usage(): Record<string, TierUsage> {
    return { memory: this.memory.usage, ...this.backing?.usage() }
  }

  async close(): Promise<void> {
    await this.backing?.close()
  }
}

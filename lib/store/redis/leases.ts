// Request collapsing across a fleet: a lease in Redis lets one node fetch a key while the others wait.
import { randomUUID } from 'node:crypto'
import { setTimeout as pause } from 'node:timers/promises'
import { ignore } from '../../util/time-limit.js'
import type { Lease } from '../backing.js'
import type { Health } from '../tiers/health.js'
import type { PurgeTracker } from '../tiers/log-sync.js'
import type { Connection } from './connection.js'

export interface LeaseOptions {
  connection: Connection
  prefix: string
  tracker: PurgeTracker
  health: Health
  timeout: number
}

const LEASE_MS = 5000
/** The shorter wait for a fetch that began before a purge, since its response may never be stored. */
const WAIT_AFTER_PURGE_MS = 1000
const UNSHARED_MS = 1000
const POLL_MS = { min: 5, max: 50 }
/**
 * This value replaces a lease whose fetch stored nothing that other nodes can use. They then fetch in parallel, instead
 * of queueing for the next lease.
 */
const UNSHARED = 'unshared'

/**
 * Takes the lease if it is free, and returns its holder. If Redis is out of memory, the script returns `UNSHARED`
 * instead of an error, so that the tier does not count as failing while its entries can still be read.
 */
const TAKE = `
local holder = redis.call('GET', KEYS[1])
if holder then return holder end
return redis.pcall('SET', KEYS[1], ARGV[1], 'PX', ${LEASE_MS}).err and '${UNSHARED}' or ARGV[1]`

const RELEASE = `
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return end
redis.call('DEL', KEYS[1])
if ARGV[2] == '0' then redis.call('SET', KEYS[1], '${UNSHARED}', 'PX', ${UNSHARED_MS}) end`

/** Takes, awaits and releases the leases of one node. */
export class Leases {
  readonly #options: LeaseOptions
  readonly #node = randomUUID()
  /** Maps the token of each lease that this node holds to its Redis key. */
  readonly #held = new Map<string, string>()
  #serial = 0

  constructor(options: LeaseOptions) {
    this.#options = options
  }

  /**
   * Returns the lease if it is free. Otherwise it returns 'waited' once the holder has finished or taken too long, or
   * 'skipped' if there is nothing to wait for.
   */
  async take(name: string): Promise<Lease | 'waited' | 'skipped'> {
    const { connection, prefix, tracker } = this.#options
    if (!tracker.usable) return 'skipped'
    const key = `${prefix}lease:${name}`
    const token = `${tracker.stamp?.position} ${this.#node} ${++this.#serial}`
    let sent = false
    const holder = await this.#readString(() => {
      sent = true
      return connection.run(TAKE, [key], [token])
    })
    if (holder === token) {
      this.#held.set(token, key)
      return { release: (shared) => void this.#release(key, token, shared) }
    }
    // A command that timed out may still run, and would leave a lease that nobody holds.
    if (holder === undefined && sent) void this.#release(key, token, true)
    // If this process holds the lease, the request has already declined to join that fetch, so it does not wait.
    if (holder === undefined || holder === UNSHARED || holder.includes(this.#node)) return 'skipped'
    await this.#waitFor(key, holder)
    return 'waited'
  }

  /** Releases every lease, so that other nodes do not wait for a node that is shutting down. */
  async close(): Promise<void> {
    await Promise.all([...this.#held].map(([token, key]) => this.#release(key, token, true)))
  }

  async #waitFor(key: string, holder: string): Promise<void> {
    const { connection, tracker } = this.#options
    const start = performance.now()
    for (let waited = 0; tracker.usable; waited = performance.now() - start) {
      const purgedSince = Number.parseInt(holder, 10) < (tracker.stamp?.position ?? 0)
      if (waited >= (purgedSince ? WAIT_AFTER_PURGE_MS : LEASE_MS)) return
      await pause(Math.min(POLL_MS.min + waited / 4, POLL_MS.max))
      if ((await this.#readString(() => connection.send(key, ['GET', key]))) !== holder) return
    }
  }

  async #readString(call: () => Promise<unknown>): Promise<string | undefined> {
    const { health, timeout } = this.#options
    const reply = await health.attempt('read', timeout, call)
    return Buffer.isBuffer(reply) ? reply.toString() : undefined
  }

  async #release(key: string, token: string, shared: boolean): Promise<void> {
    await this.#options.connection.run(RELEASE, [key], [token, shared ? 1 : 0]).catch(ignore)
    this.#held.delete(token)
  }
}

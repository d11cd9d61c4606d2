import { randomUUID } from 'node:crypto'
import { setTimeout as pause } from 'node:timers/promises'
import { ignore } from '../../util/time-limit.js'
import type { Lease } from '../backing.js'
import type { Health } from '../tiers/health.js'
import type { Ledger } from '../tiers/journal.js'
import type { Connection } from './connection.js'

export interface LeaseOptions {
  connection: Connection
  prefix: string
  ledger: Ledger
  health: Health
  deadline: number
}

const LEASE_MS = 5000
/** For a fetch that began before some purge, and so may never be stored. */
const DOUBTFUL_WAIT_MS = 1000
const UNSHARED_MS = 1000
const POLL_MS = { least: 5, most: 50 }
/** Takes the place of a lease whose fetch gave nothing that others can use, so that they do not queue for the next. */
const UNSHARED = 'unshared'

/** A Redis that is out of memory gives no lease, but its entries can still be read. */
const TAKE = `
local holder = redis.call('GET', KEYS[1])
if holder then return holder end
return redis.pcall('SET', KEYS[1], ARGV[1], 'PX', ${LEASE_MS}).err and '${UNSHARED}' or ARGV[1]`

const RELEASE = `
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return end
redis.call('DEL', KEYS[1])
if ARGV[2] == '0' then redis.call('SET', KEYS[1], '${UNSHARED}', 'PX', ${UNSHARED_MS}) end`

/** Lets one node of a fleet fetch a key while the others wait. */
export class Leases {
  readonly #options: LeaseOptions
  readonly #node = randomUUID()
  /** The key of each lease held, by its token. */
  readonly #held = new Map<string, string>()
  #serial = 0

  constructor(options: LeaseOptions) {
    this.#options = options
  }

  /** The lease; or 'waited', once its holder is done or overdue; or 'alone', if there is nothing to wait for. */
  async take(name: string): Promise<Lease | 'waited' | 'alone'> {
    const { connection, prefix, ledger } = this.#options
    if (!ledger.usable) return 'alone'
    const key = `${prefix}lease:${name}`
    const token = `${ledger.stamp?.position} ${this.#node} ${++this.#serial}`
    let sent = false
    const holder = await this.#ask(() => {
      sent = true
      return connection.run(TAKE, [key], [token])
    })
    if (holder === token) {
      this.#held.set(token, key)
      return { release: (shared) => void this.#release(key, token, shared) }
    }
    // An answer that is only late would leave a lease that nobody holds.
    if (holder === undefined && sent) void this.#release(key, token, true)
    // A fetch of this very process is one that the request has already declined to join.
    if (holder === undefined || holder === UNSHARED || holder.includes(this.#node)) return 'alone'
    await this.#waitFor(key, holder)
    return 'waited'
  }

  /** Lets go of every lease, so that no other node waits for one that is shutting down. */
  async close(): Promise<void> {
    await Promise.all([...this.#held].map(([token, key]) => this.#release(key, token, true)))
  }

  async #waitFor(key: string, holder: string): Promise<void> {
    const { connection, ledger } = this.#options
    const start = performance.now()
    for (let waited = 0; ledger.usable; waited = performance.now() - start) {
      const doubtful = Number.parseInt(holder, 10) < (ledger.stamp?.position ?? 0)
      if (waited >= (doubtful ? DOUBTFUL_WAIT_MS : LEASE_MS)) return
      await pause(Math.min(POLL_MS.least + waited / 4, POLL_MS.most))
      if ((await this.#ask(() => connection.send(key, ['GET', key]))) !== holder) return
    }
  }

  async #ask(call: () => Promise<unknown>): Promise<string | undefined> {
    const { health, deadline } = this.#options
    const reply = await health.attempt('read', deadline, call)
    return Buffer.isBuffer(reply) ? reply.toString() : undefined
  }

  async #release(key: string, token: string, shared: boolean): Promise<void> {
    await this.#options.connection.run(RELEASE, [key], [token, shared ? 1 : 0]).catch(ignore)
    this.#held.delete(token)
  }
}

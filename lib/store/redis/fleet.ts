// Makes this process a node of a fleet: it follows the purge log in Redis and waits for others to apply its purges.
import { setTimeout as pause } from 'node:timers/promises'
import type { Purge } from '../../policy/purge.js'
import { atMost, ignore } from '../../util/time-limit.js'
import type { Entry } from '../entry.js'
import type { Stamp, Stamped } from '../format/entry-format.js'
import type { Health } from '../tiers/health.js'
import { LogSync, type PurgeSubscriber, type PurgeTracker } from '../tiers/log-sync.js'
import type { Connection } from './connection.js'
import { MEMBERSHIP_MS, RedisLog, TRUST_MS } from './redis-log.js'
import type { RedisServer } from './redis-server.js'

/** The cache in this process, as the fleet sees it. */
export interface LocalNode extends PurgeSubscriber {
  /** Registers `check`, which the cache must call before it uses any entry. */
  guard(check: () => void): void
  /** Other nodes' purges no longer wait for this node, so the cache must stop using the entries that it has so far. */
  distrust(): void
  /** This node has applied the purges that it missed, so the cache may use the remaining entries again. */
  trust(): void
}

const HEARTBEAT_MS = 500
const PURGE_TIMEOUT_MS = MEMBERSHIP_MS + 2000
const MAX_POLL_MS = 20
const NOTIFICATION_WAIT_MS = 1000
const LEAVE_TIMEOUT_MS = 500

/**
 * This process as a node of a fleet. After each exchange with Redis, the node trusts its entries for `TRUST_MS`, and
 * purges wait for it a little longer (`MEMBERSHIP_MS`). So by the time a purge is confirmed, each node has either
 * applied it or stopped trusting its entries.
 */
export class Fleet implements PurgeTracker {
  readonly #node: LocalNode
  readonly #log: RedisLog
  readonly #sync: LogSync
  readonly #control: Connection
  readonly #listener: Connection
  readonly #closing = new AbortController()
  #heartbeat: NodeJS.Timeout | undefined
  #lastContact: RedisLog['lastExchangeAt'] | undefined
  #acknowledged: Stamp | undefined
  #poll: Promise<unknown> | undefined

  constructor({ server, node, health }: { server: RedisServer; node: LocalNode; health: Health }) {
    this.#node = node
    this.#control = server.connection()
    this.#listener = server.connection()
    this.#log = new RedisLog(this.#control, server.prefix)
    this.#sync = new LogSync({
      stored: this.#log,
      subscriber: node,
      health,
      timeout: server.commandTimeout,
      onCaughtUp: () => this.#caughtUp(),
    })
    node.guard(() => this.#checkTrust())
  }

  get stamp(): Stamp | undefined {
    return this.#sync.stamp
  }

  get usable(): boolean {
    return this.#checkTrust() && this.#sync.usable
  }

  /** Settles after the first attempt to read the log. If that fails, the node keeps trying in the background. */
  async join(): Promise<void> {
    void this.#listen()
    await this.#control.open().catch(ignore)
    if (this.#closing.signal.aborted) return
    this.#heartbeat = setInterval(() => this.#exchange(), HEARTBEAT_MS).unref()
    await this.#sync.refresh()
  }

  /** Does nothing, because a node that trusts its entries has already applied every confirmed purge. */
  async refresh(): Promise<void> {}

  applyPurgesSince(stamped: Stamped): Entry | undefined {
    return this.#sync.applyPurgesSince(stamped)
  }

  async record(purge: Purge): Promise<void> {
    this.#log.waiting++
    try {
      const written = await this.#sync.record(purge)
      const start = performance.now()
      while (!this.#isSettled(written)) {
        const waited = performance.now() - start
        if (waited > PURGE_TIMEOUT_MS) throw new Error('it is in the log, but a connected node has not applied it')
        this.#poll ??= pause(Math.min(waited / 2, MAX_POLL_MS)).then(() => {
          this.#poll = undefined
          return this.#sync.refresh()
        })
        await this.#poll
      }
    } finally {
      this.#log.waiting--
    }
  }

  async close(): Promise<void> {
    this.#closing.abort()
    clearInterval(this.#heartbeat)
    this.#listener.close()
    await this.#sync.close()
    this.#endTrust()
    if (this.stamp) await atMost(LEAVE_TIMEOUT_MS, this.#log.leave())
  }

  /**
   * Whether every other node has applied the log up to this stamp. If the epoch has changed, it is enough that they
   * have entered the new one, because a node drops all its entries when it does so.
   */
  #isSettled({ epoch, position }: Stamp): boolean {
    const { settled } = this.#log
    return settled.position >= (settled.epoch === epoch ? position : 0)
  }

  #exchange(): void {
    this.#sync.refresh().catch(ignore)
  }

  #caughtUp(): void {
    if (this.#closing.signal.aborted) return
    if (isRecent(this.#log.lastExchangeAt)) {
      this.#lastContact = this.#log.lastExchangeAt
      this.#node.trust()
    }
    // The position has moved. Other nodes learn of that only through an exchange, so one starts now.
    const { stamp } = this
    if (stamp?.epoch === this.#acknowledged?.epoch && stamp?.position === this.#acknowledged?.position) return
    this.#acknowledged = stamp
    this.#exchange()
  }

  /**
   * Ends the trust if it has expired, and returns whether it still holds. A timer cannot do this, because a process
   * that was paused may serve a request before any timer runs.
   */
  #checkTrust(): boolean {
    if (this.#lastContact !== undefined && !isRecent(this.#lastContact)) this.#endTrust()
    return this.#lastContact !== undefined
  }

  #endTrust(): void {
    this.#lastContact = undefined
    this.#node.distrust()
  }

  /** Waits for notifications of new purges. This only cuts latency, since the next heartbeat would find them too. */
  async #listen(): Promise<void> {
    const { notifyKey } = this.#log
    const { signal } = this.#closing
    let last = '0'
    while (!signal.aborted) {
      try {
        const reply = await this.#listener.send(notifyKey, [
          'XREAD',
          'BLOCK',
          String(NOTIFICATION_WAIT_MS),
          'STREAMS',
          notifyKey,
          last,
        ])
        const latest = (reply as [key: Buffer, items: [id: Buffer][]][] | null)?.[0]?.[1].at(-1)?.[0]
        if (latest === undefined) continue
        last = String(latest)
        this.#exchange()
      } catch {
        last = '0'
        await pause(HEARTBEAT_MS, undefined, { signal, ref: false }).catch(ignore)
      }
    }
  }
}

/** Checks both clocks, because the monotonic one stops during a suspend and the wall clock can be set back. */
function isRecent({ monotonic, wall }: RedisLog['lastExchangeAt']): boolean {
  return performance.now() - monotonic < TRUST_MS && Date.now() - wall < TRUST_MS
}

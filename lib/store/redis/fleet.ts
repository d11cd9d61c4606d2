import { setTimeout as pause } from 'node:timers/promises'
import type { Purge } from '../../policy/purge.js'
import { atMost, ignore } from '../../util/time-limit.js'
import type { Entry } from '../entry.js'
import type { Stamp, Stamped } from '../format/entry-format.js'
import type { Health } from '../tiers/health.js'
import { type Follower, Journal, type Ledger } from '../tiers/journal.js'
import type { Connection } from './connection.js'
import { MEMBERSHIP_MS, RedisLog, TRUST_MS } from './redis-log.js'
import type { RedisServer } from './redis-server.js'

/** The process that takes part in a fleet. */
export interface Member extends Follower {
  /** Has `check` called before anything that the process holds is used. */
  guard(check: () => void): void
  /** Purges no longer wait for it, so what it has obtained so far is set aside. */
  distrust(): void
  /** It has caught up, and what is left of that can be used again. */
  trust(): void
}

const HEARTBEAT_MS = 500
const LONGEST_PURGE_MS = MEMBERSHIP_MS + 2000
const LONGEST_POLL_MS = 20
const BELL_WAIT_MS = 1000
const LEAVE_MS = 500

/**
 * This process as a node of a fleet. It trusts what it holds for a little less long than purges wait for it, counted
 * from its last exchange with Redis: so a node either applies a purge before that answers, or has stopped trusting.
 */
export class Fleet implements Ledger {
  readonly #member: Member
  readonly #log: RedisLog
  readonly #journal: Journal
  readonly #control: Connection
  readonly #listener: Connection
  readonly #left = new AbortController()
  #heartbeat: NodeJS.Timeout | undefined
  #heardAt: RedisLog['askedAt'] | undefined
  #acknowledged: Stamp | undefined
  #poll: Promise<unknown> | undefined

  constructor({ server, member, health }: { server: RedisServer; member: Member; health: Health }) {
    this.#member = member
    this.#control = server.connection()
    this.#listener = server.connection()
    this.#log = new RedisLog(this.#control, server.prefix)
    this.#journal = new Journal({
      stored: this.#log,
      follower: member,
      health,
      deadline: server.patience,
      onCaughtUp: () => this.#caughtUp(),
    })
    member.guard(() => this.#checkTrust())
  }

  get stamp(): Stamp | undefined {
    return this.#journal.stamp
  }

  get usable(): boolean {
    return this.#checkTrust() && this.#journal.usable
  }

  /** Settles with the first reading of the log. If that fails, it goes on trying. */
  async join(): Promise<void> {
    void this.#listen()
    await this.#control.open().catch(ignore)
    if (this.#left.signal.aborted) return
    this.#heartbeat = setInterval(() => this.#exchange(), HEARTBEAT_MS).unref()
    await this.#journal.refresh()
  }

  /** A node that trusts has every purge that has answered. */
  async refresh(): Promise<void> {}

  applyPurgesSince(stamped: Stamped): Entry | undefined {
    return this.#journal.applyPurgesSince(stamped)
  }

  async record(purge: Purge): Promise<void> {
    this.#log.waiting++
    try {
      const written = await this.#journal.record(purge)
      const start = performance.now()
      while (!this.#isSettled(written)) {
        const waited = performance.now() - start
        if (waited > LONGEST_PURGE_MS) throw new Error('it is in the log, but a connected node has not applied it')
        this.#poll ??= pause(Math.min(waited / 2, LONGEST_POLL_MS)).then(() => {
          this.#poll = undefined
          return this.#journal.refresh()
        })
        await this.#poll
      }
    } finally {
      this.#log.waiting--
    }
  }

  async close(): Promise<void> {
    this.#left.abort()
    clearInterval(this.#heartbeat)
    this.#listener.close()
    await this.#journal.close()
    this.#lapse()
    if (this.stamp) await atMost(LEAVE_MS, this.#log.leave())
  }

  /** A node that enters a later epoch drops everything, and so needs no record of this one. */
  #isSettled({ epoch, position }: Stamp): boolean {
    const { settled } = this.#log
    return settled.position >= (settled.epoch === epoch ? position : 0)
  }

  #exchange(): void {
    this.#journal.refresh().catch(ignore)
  }

  #caughtUp(): void {
    if (this.#left.signal.aborted) return
    if (isRecent(this.#log.askedAt)) {
      this.#heardAt = this.#log.askedAt
      this.#member.trust()
    }
    // The next exchange is what tells the others how far this node has read.
    const { stamp } = this
    if (stamp?.epoch === this.#acknowledged?.epoch && stamp?.position === this.#acknowledged?.position) return
    this.#acknowledged = stamp
    this.#exchange()
  }

  /** No timer can do this: after a pause of the process, a request may be served before any timer runs. */
  #checkTrust(): boolean {
    if (this.#heardAt !== undefined && !isRecent(this.#heardAt)) this.#lapse()
    return this.#heardAt !== undefined
  }

  #lapse(): void {
    this.#heardAt = undefined
    this.#member.distrust()
  }

  /** Only makes purges quick. Without it they would be noticed at the next heartbeat. */
  async #listen(): Promise<void> {
    const { bell } = this.#log
    const { signal } = this.#left
    let last = '0'
    while (!signal.aborted) {
      try {
        const reply = await this.#listener.send(bell, ['XREAD', 'BLOCK', String(BELL_WAIT_MS), 'STREAMS', bell, last])
        const rung = (reply as [key: Buffer, items: [id: Buffer][]][] | null)?.[0]?.[1].at(-1)?.[0]
        if (rung === undefined) continue
        last = String(rung)
        this.#exchange()
      } catch {
        last = '0'
        await pause(HEARTBEAT_MS, undefined, { signal, ref: false }).catch(ignore)
      }
    }
  }
}

/** The steady clock stands still while a machine is suspended, and the wall clock can be set back. */
function isRecent({ steady, wall }: RedisLog['askedAt']): boolean {
  return performance.now() - steady < TRUST_MS && Date.now() - wall < TRUST_MS
}

import type { Purge, Selector } from '../../policy/purge.js'
import { atMost, ignore, within } from '../../util/time-limit.js'
import type { Entry } from '../entry.js'
import type { Stamp, Stamped } from '../format/entry-format.js'
import { decodePurge, EVERYTHING, encodePurge } from '../format/purge-format.js'
import { PurgeLog } from '../purge-log.js'
import type { Health } from './health.js'
import { LOG_LIMITS, type LogPage, type StoredLog } from './stored-log.js'

/** The process that a journal keeps in step with a stored log. */
export interface Follower {
  /** Every purge that the process has applied. */
  readonly log: PurgeLog
  /** Applies, at once, a purge that was made elsewhere. */
  learn(purge: Purge): void
  /** It may have missed purges, so nothing that it has obtained so far can be used. */
  startOver(): void
}

/** What decides whether a tier's entries still count. */
export interface Ledger {
  /** What to store with an entry that is clear of every purge known here; nothing until the log has been read. */
  readonly stamp: Stamp | undefined
  readonly usable: boolean
  /** Resolves once `screen` knows of every purge that has answered. */
  refresh(): Promise<unknown>
  /** The entry as purges have left it. */
  applyPurgesSince(stamped: Stamped): Entry | undefined
  /** Call it just before applying the purge here. Resolves when the purge is final. */
  record(purge: Purge): Promise<unknown>
  close(): Promise<void>
}

export interface JournalOptions {
  stored: StoredLog
  follower: Follower
  health: Health
  /** For one exchange. */
  deadline: number
  /** The process now knows of every purge that was in the log when the last exchange began. */
  onCaughtUp?(): void
}

/** Room for all that a stored log can hold, in each of the mirror's two generations. */
const MIRROR_LIMITS = { bytes: 3 * LOG_LIMITS.bytes, scans: 1000 }
const OUTBOX_LIMITS = { records: 20_000, bytes: LOG_LIMITS.bytes / 2 }
const RETRY_MS = 250
const CLOSE_MS = 1000

/**
 * This process's side of a stored purge log: a mirror of its records, and the purges still to be written to it.
 * The stamp moves past a record only once the process has applied it. So however late an entry reaches a tier, it
 * bears a position before every purge that it might have missed.
 */
export class Journal implements Ledger {
  readonly #options: JournalOptions
  #mirror = new PurgeLog(MIRROR_LIMITS)
  #stamp: Stamp | undefined
  /** Records up to here are older than anything that the process holds, and must all be read before a tier is. */
  #history = 0
  #applied = -1
  #outbox = new Set<string>()
  #outboxBytes = 0
  /** The position in the process's own log after which purges may be missing from the mirror. */
  #unrecordedSince: number | undefined
  #outboxSince: number | undefined
  #running: Promise<unknown> = Promise.resolve()
  #next: Promise<Stamp> | undefined
  #failure: unknown
  #retry: NodeJS.Timeout | undefined
  #closed = false

  constructor(options: JournalOptions) {
    this.#options = options
  }

  get stamp(): Stamp | undefined {
    return this.#stamp
  }

  get usable(): boolean {
    return this.#stamp !== undefined && this.#stamp.position >= this.#history && this.#failure === undefined
  }

  applyPurgesSince({ entry, stamp }: Stamped): Entry | undefined {
    if (stamp.epoch !== this.#stamp?.epoch || this.#stamp.position < this.#history) return undefined
    const left = this.#mirror.applyPurgesSince(entry, stamp.position)
    const since = this.#unrecordedSince
    return left && since !== undefined ? this.#options.follower.log.applyPurgesSince(left, since) : left
  }

  /** If it rejects, the purge is still written as soon as the log can be reached. */
  record(purge: Purge): Promise<Stamp> {
    this.#outboxSince ??= this.#options.follower.log.position
    this.#unrecordedSince ??= this.#outboxSince
    this.#post(encodePurge(purge))
    return this.#failure === undefined ? this.refresh() : Promise.reject(this.#failure)
  }

  /** Writes what is waiting and reads what is new. Callers share one round, which begins after their calls. */
  refresh(): Promise<Stamp> {
    if (this.#next === undefined) {
      this.#next = this.#running.then(() => {
        this.#next = undefined
        return this.#round()
      })
      this.#running = this.#next.catch(ignore)
    }
    return this.#next
  }

  async close(): Promise<void> {
    if (this.#unrecordedSince !== undefined) await atMost(CLOSE_MS, this.refresh())
    this.#closed = true
    clearTimeout(this.#retry)
    if (this.#unrecordedSince !== undefined) await this.#giveUp()
  }

  async #giveUp(): Promise<void> {
    const { stored, health } = this.#options
    const emptied = stored.abandon && (await within(CLOSE_MS, stored.abandon()).then(() => true, ignore))
    const result = emptied ? 'It has been emptied instead.' : 'What they named may come back: purge it again.'
    health.warn(`was closed with purges or invalidations that it had not confirmed. ${result}`)
  }

  #post(records: Iterable<string>): void {
    for (const record of records) {
      if (!this.#outbox.has(record)) this.#outboxBytes += record.length
      this.#outbox.add(record)
    }
    if (this.#outbox.size <= OUTBOX_LIMITS.records && this.#outboxBytes <= OUTBOX_LIMITS.bytes) return
    this.#takeOutbox()
    this.#post(encodePurge(EVERYTHING))
  }

  #takeOutbox(): string[] {
    const records = [...this.#outbox]
    this.#outbox = new Set()
    this.#outboxBytes = 0
    return records
  }

  async #round(): Promise<Stamp> {
    if (this.#closed) throw new Error('the cache is closed')
    const { stored, health, deadline, onCaughtUp } = this.#options
    clearTimeout(this.#retry)
    let append = this.#takeOutbox()
    this.#outboxSince = undefined
    try {
      let page = await within(deadline, stored.exchange({ seen: this.#stamp, applied: this.#applied, append }))
      let own = { epoch: page.epoch, after: page.head - append.length, upTo: page.head }
      append = []
      let stamp = this.#read(page, own)
      while (page.upTo < page.head) {
        page = await within(deadline, stored.exchange({ seen: stamp, applied: this.#applied, append }))
        if (page.epoch !== own.epoch) own = { epoch: page.epoch, after: 0, upTo: 0 }
        stamp = this.#read(page, own)
      }
      this.#unrecordedSince = this.#outboxSince
      this.#failure = undefined
      health.succeeded('log')
      onCaughtUp?.()
      return stamp
    } catch (error) {
      this.#post(append)
      this.#failure = error
      health.failed('log', error)
      if (!this.#closed) this.#retry = setTimeout(() => this.refresh().catch(ignore), RETRY_MS).unref()
      throw error
    }
  }

  /** `own` are the positions of this process's records, which it has applied already. */
  #read(page: LogPage, own: { after: number; upTo: number }): Stamp {
    const { follower } = this.#options
    if (page.epoch !== this.#stamp?.epoch || this.#stamp.position < page.horizon) {
      follower.startOver()
      this.#history = page.head
      this.#applied = -1
      this.#mirror = new PurgeLog(MIRROR_LIMITS)
      this.#mirror.forgetUpTo(page.horizon)
    }
    const news: Purge[] = []
    for (const [position, record] of page.records) {
      const purge = decodePurge(record)
      this.#mirror.append(purge, position)
      if (position > this.#history && (position <= own.after || position > own.upTo)) news.push(purge)
    }
    for (const purge of merged(news)) follower.learn(purge)
    if (page.upTo === page.head) this.#applied = page.head
    this.#stamp = { epoch: page.epoch, position: page.upTo }
    return this.#stamp
  }
}

/** Joins neighbours that differ only in their selectors. */
function merged(purges: Purge[]): Purge[] {
  const runs: { selectors: Selector[]; soft: boolean; at: number }[] = []
  for (const { selectors, soft, at } of purges) {
    const last = runs.at(-1)
    if (last?.soft === soft && last.at === at) last.selectors.push(...selectors)
    else runs.push({ selectors: [...selectors], soft, at })
  }
  return runs
}

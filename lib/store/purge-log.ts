// Remembers recent purges, so that an entry that was in transit during a purge cannot bring old content back.
import { matcherFor, type Purge, type Purgeable, type PurgeMatcher, type Selector } from '../policy/purge.js'
import { softened } from '../policy/reuse.js'
import { RecentMap } from '../util/recent-map.js'
import type { EntryHead } from './entry.js'

/** The latest hard and soft purge of one selector. A position of 0 means never. */
interface Mark {
  hard: number
  soft: number
  softAt: number
}

interface Scan extends Mark {
  name: string
  matches: PurgeMatcher
}

export interface PurgeLogLimits {
  /** The memory for purges of URLs and tags, which are looked up in a map. */
  bytes: number
  /** The most purges of prefixes and patterns to keep. They are tried one by one. */
  scans: number
}

const NEVER: Mark = { hard: 0, soft: 0, softAt: 0 }
const exactName = (kind: string, host: string | undefined, text: string) => `${kind} ${host ?? '*'} ${text}`

/**
 * The purges made so far, in order. Code that obtains an entry slowly (from the origin, a lower tier or a compressor)
 * notes `position` first, and calls `applyPurgesSince` before it uses the entry. The log is bounded, so an entry from
 * before the oldest purge that it remembers counts as purged.
 */
export class PurgeLog {
  /** It runs before each check against the log, and may call `forgetUpTo`. */
  beforeUse: (() => void) | undefined
  #position = 0
  #horizon = 0
  #lastTurnover = 0
  readonly #exact: RecentMap<Mark>
  /** Oldest first. */
  #scans: Scan[] = []
  readonly #mostScans: number

  constructor({ bytes, scans }: PurgeLogLimits = { bytes: 8 * 1024 * 1024, scans: 1000 }) {
    this.#mostScans = scans
    this.#exact = new RecentMap(bytes, () => {
      this.forgetUpTo(this.#lastTurnover)
      this.#lastTurnover = this.#position
    })
  }

  get position(): number {
    return this.#position
  }

  /** Adds a purge. A log that mirrors a stored log passes the stored `position`, which must always grow. */
  append(purge: Purge, position = this.#position + 1): void {
    this.#position = position
    const marked = (earlier: Mark = NEVER): Mark =>
      purge.soft ? { hard: earlier.hard, soft: position, softAt: purge.at } : { ...NEVER, hard: position }
    for (const selector of purge.selectors) {
      if (selector.kind === 'url' || selector.kind === 'tag') {
        const name = exactName(selector.kind, selector.host, selector.kind === 'url' ? selector.target : selector.tag)
        this.#exact.set(name, marked(this.#exact.get(name)))
      } else {
        this.#appendScan(selector, marked)
      }
    }
  }

  #appendScan(selector: Selector, marked: (earlier?: Mark) => Mark): void {
    const name = JSON.stringify(selector)
    const earlier = this.#scans.findIndex((scan) => scan.name === name)
    const mark = marked(earlier === -1 ? undefined : this.#scans.splice(earlier, 1)[0])
    this.#scans.push({ ...mark, name, matches: matcherFor(selector) })
    const oldest = this.#scans.length > this.#mostScans ? this.#scans.shift() : undefined
    if (oldest) this.forgetUpTo(Math.max(oldest.hard, oldest.soft))
  }

  /** From now on, whatever was obtained before `position` counts as purged. */
  forgetUpTo(position: number): void {
    this.#horizon = Math.max(this.#horizon, position)
    this.#position = Math.max(this.#position, position)
  }

  /** The entry as the purges after `since` leave it: the same object, a stale copy, or nothing. */
  applyPurgesSince<Subject extends EntryHead>(entry: Subject, since: number): Subject | undefined {
    this.beforeUse?.()
    if (since >= this.#position) return entry
    if (since < this.#horizon) return undefined
    let staleAt = Number.POSITIVE_INFINITY
    for (const mark of this.#marksOn(entry, since)) {
      if (mark.hard > since) return undefined
      if (mark.soft > since) staleAt = Math.min(staleAt, mark.softAt)
    }
    return staleAt === Number.POSITIVE_INFINITY ? entry : { ...entry, reuse: softened(entry.reuse, staleAt) }
  }

  /** True if any purge after `since`, hard or soft, may match the subject. */
  touches(subject: Purgeable, since: number): boolean {
    this.beforeUse?.()
    if (since >= this.#position) return false
    return since < this.#horizon || this.#marksOn(subject, since).some((mark) => Math.max(mark.hard, mark.soft) > since)
  }

  #marksOn(subject: Purgeable, since: number): Mark[] {
    const names = [undefined, subject.host].flatMap((host) => [
      exactName('url', host, subject.target),
      ...subject.tags.map((tag) => exactName('tag', host, tag)),
    ])
    const marks: Mark[] = names.flatMap((name) => this.#exact.get(name) ?? [])
    for (let at = this.#scans.length - 1; at >= 0; at--) {
      const scan = this.#scans[at] as Scan
      if (Math.max(scan.hard, scan.soft) <= since) break
      if (scan.matches(subject)) marks.push(scan)
    }
    return marks
  }
}

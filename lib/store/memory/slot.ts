import { locatorOf } from '../../policy/purge.js'
import type { Entry } from '../entry.js'
import { Evictable } from '../eviction/policy.js'

/** An entry's place in memory. A refresh puts a new entry in the same slot, which keeps its standing. */
export class Slot extends Evictable {
  readonly key: string
  entry: Entry
  /** Where and when it was filed in the indexes. Only the memory store writes these. */
  host: string
  locator: string
  serial = 0
  sweepAt = 0
  nextVariant: Slot | undefined = undefined
  /** Prepared response heads, by a small index of the engine's choosing. Set through `addHead`. */
  heads: ({ length: number } | undefined)[] | undefined = undefined
  hits = 0
  lastUsedAt: number
  held = true

  constructor(entry: Entry, now: number) {
    super()
    this.key = entry.key
    this.entry = entry
    this.host = entry.host
    this.locator = locatorOf(entry.target)
    this.lastUsedAt = now
  }

  /** When it is to be dropped, unless it is used again first. */
  get endsAt(): number {
    const { idle, reuse } = this.entry
    return idle === undefined ? reuse.keepUntil : Math.min(reuse.keepUntil, this.lastUsedAt + idle)
  }
}

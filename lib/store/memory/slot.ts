// A handle on an entry in memory.

import { locatorOf } from '../../policy/purge.js'
import type { VariantMatcher } from '../../policy/variant.js'
import { memoised } from '../../util/memoised.js'
import { interned } from '../../util/own-copy.js'
import type { Entry } from '../entry.js'
import type { RowId, Rows } from '../rows.js'

/** What the engine has prepared from an entry, to answer its hits. */
export interface Prepared {
  /** About how much memory it holds. */
  readonly bytes: number
  next: Prepared | undefined
}

const sharedFingerprint = memoised(interned)

/** The entry is decoded, and stays whole and unchanged whatever happens to its row afterwards. */
export class Slot {
  readonly id: RowId
  /** A number that no other entry has. It changes when the entry is replaced, or made stale by a soft purge. */
  readonly serial: number
  // These three are copied from the entry, because each further object that a hit loads may miss the CPU's cache.
  readonly #key: string
  readonly #fingerprint: string
  readonly #suitsAnyHeaders: boolean
  readonly entry: Entry
  /** The bytes that the entry counts for in the budget. */
  readonly size: number
  /** The first of a list. Add to it through `MemoryStore#addPrepared`. */
  prepared: Prepared | undefined = undefined
  /** The heap that it holds while it is among the hot slots. */
  heapBytes = 0
  readonly #rows: Rows

  constructor(rows: Rows, id: RowId, entry: Entry) {
    this.id = id
    this.serial = rows.serial(id)
    this.#key = entry.key
    this.#fingerprint = sharedFingerprint(entry.fingerprint)
    this.#suitsAnyHeaders = entry.vary.length === 0 && entry.signature === '' && entry.requiredCoding === undefined
    this.entry = entry
    this.size = rows.size(id)
    this.#rows = rows
  }

  suits(matcher: VariantMatcher): boolean {
    if (this.#key !== matcher.key || this.#fingerprint !== matcher.fingerprint) return false
    return this.#suitsAnyHeaders || matcher.matches(this.entry)
  }

  /** False once the entry has been removed or replaced. */
  get held(): boolean {
    return this.#rows.serial(this.id) === this.serial
  }

  get hits(): number {
    return this.held ? this.#rows.hits(this.id) : 0
  }

  get host(): string {
    return this.entry.host
  }

  get locator(): string {
    return locatorOf(this.entry.target)
  }
}

// Finds the rows of a key by its hash.
import type { RowId, Rows } from '../rows.js'

const PAGE_BITS = 12
const PAGE_SIZE = 1 << PAGE_BITS

/**
 * A hash table whose buckets are lists of rows, newest first. It grows by splitting one bucket for each row added
 * (linear hashing). A `Map` would stall every request while it rebuilt a million items in one step.
 */
export class KeyTable {
  readonly #rows: Rows
  readonly #pages = [new Int32Array(PAGE_SIZE)]
  /** The buckets before `#split` have been split, and use one more bit of the hash than `#mask` has. */
  #mask = PAGE_SIZE - 1
  #split = 0
  #count = 0

  constructor(rows: Rows) {
    this.#rows = rows
  }

  /** The first row in the bucket of this hash. `Rows#next` gives the others, whose hashes may differ. */
  first(hash: number): RowId {
    return this.#head(this.#bucketOf(hash))
  }

  add(id: RowId): void {
    const bucket = this.#bucketOf(this.#rows.hash(id))
    this.#rows.setNext(id, this.#head(bucket))
    this.#setHead(bucket, id)
    if (++this.#count > this.#mask + this.#split) this.#splitBucket()
  }

  delete(id: RowId): void {
    const rows = this.#rows
    const bucket = this.#bucketOf(rows.hash(id))
    let before = 0
    for (let other = this.#head(bucket); other !== id; other = rows.next(other)) before = other
    this.#link(bucket, before, rows.next(id))
    this.#count--
  }

  #bucketOf(hash: number): number {
    const bucket = hash & this.#mask
    return bucket < this.#split ? hash & (this.#mask * 2 + 1) : bucket
  }

  /** Moves the rows that have the next bit of the hash to a new bucket. Both buckets keep their order. */
  #splitBucket(): void {
    const rows = this.#rows
    const bit = this.#mask + 1
    const [low, high] = [this.#split, this.#split + bit]
    if (high >>> PAGE_BITS === this.#pages.length) this.#pages.push(new Int32Array(PAGE_SIZE))
    let [lastLow, lastHigh] = [0, 0]
    for (let id = this.#head(low); id !== 0; id = rows.next(id)) {
      if (rows.hash(id) & bit) lastHigh = this.#link(high, lastHigh, id)
      else lastLow = this.#link(low, lastLow, id)
    }
    this.#link(low, lastLow, 0)
    this.#link(high, lastHigh, 0)
    if (++this.#split < bit) return
    this.#mask += bit
    this.#split = 0
  }

  /** Makes `id` follow `before` in a bucket, or come first if `before` is 0. It returns `id`. */
  #link(bucket: number, before: RowId, id: RowId): RowId {
    if (before === 0) this.#setHead(bucket, id)
    else this.#rows.setNext(before, id)
    return id
  }

  #head(bucket: number): RowId {
    return (this.#pages[bucket >>> PAGE_BITS] as Int32Array)[bucket & (PAGE_SIZE - 1)] as number
  }

  #setHead(bucket: number, id: RowId): void {
    const page = this.#pages[bucket >>> PAGE_BITS] as Int32Array
    page[bucket & (PAGE_SIZE - 1)] = id
  }
}

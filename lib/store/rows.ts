// The changing facts about each entry in memory, as a row of 64 bytes outside V8's heap.

/** Names a row. Ids are reused, and 0 means none. */
export type RowId = number

export const ID_BITS = 27
export const MOST_ROWS = 2 ** ID_BITS - 1
/** The eviction state of a row that no eviction policy holds. */
export const NOT_QUEUED = -1

const PAGE_BITS = 10
const PAGE_ROWS = 1 << PAGE_BITS
const ROW_BYTES = 64

// The first half of a row holds eight integers, and the second half four floats.
const HASH = 0
const NEXT = 1
const SEGMENT = 2
const OFFSET = 3
const OLDER = 4
const NEWER = 5
const EVICTION_STATE = 6
const HITS = 7
const SERIAL = 4
const LAST_USED_AT = 5
const SWEEP_AT = 6
const SIZE = 7

interface Page {
  ints: Int32Array
  floats: Float64Array
  /** The first of its free rows, which are linked through `next`. */
  free: RowId
  used: number
}

/** Rows lie in small pages, so that growing never copies the table, and a cache that shrinks gives memory back. */
export class Rows {
  readonly #pages: (Page | undefined)[] = []
  /** Every page before this one is full. */
  #firstWithRoom = 0

  /** A row of zeros that no eviction policy holds. */
  add(): RowId {
    while (this.#pages[this.#firstWithRoom]?.free === 0) this.#firstWithRoom++
    const page = this.#pages[this.#firstWithRoom] ?? this.#addPage(this.#firstWithRoom)
    const id = page.free
    page.free = this.next(id)
    page.used++
    this.setNext(id, 0)
    this.setEvictionState(id, NOT_QUEUED)
    return id
  }

  delete(id: RowId): void {
    const number = id >>> PAGE_BITS
    const page = this.#pages[number] as Page
    const start = (id & (PAGE_ROWS - 1)) << 4
    page.ints.fill(0, start, start + 16)
    this.setNext(id, page.free)
    page.free = id
    // One empty page is kept, or a full cache could drop and add a page for every entry.
    if (--page.used === 0 && number > this.#firstWithRoom) this.#pages[number] = undefined
    this.#firstWithRoom = Math.min(this.#firstWithRoom, number)
  }

  /** It grows with every entry stored, so it tells a row's entry from earlier ones. It is 0 for a row not in use. */
  serial(id: RowId): number {
    return this.#pages[id >>> PAGE_BITS] === undefined ? 0 : this.#float(id, SERIAL)
  }

  setSerial(id: RowId, serial: number): void {
    this.#setFloat(id, SERIAL, serial)
  }

  /** The hash of the entry's key. */
  hash(id: RowId): number {
    return this.#int(id, HASH)
  }

  setHash(id: RowId, hash: number): void {
    this.#setInt(id, HASH, hash)
  }

  /** The next row in its bucket of the key table. */
  next(id: RowId): RowId {
    return this.#int(id, NEXT)
  }

  setNext(id: RowId, next: RowId): void {
    this.#setInt(id, NEXT, next)
  }

  /** With `offset`, where the entry's record lies in the arena. */
  segment(id: RowId): number {
    return this.#int(id, SEGMENT)
  }

  setSegment(id: RowId, segment: number): void {
    this.#setInt(id, SEGMENT, segment)
  }

  offset(id: RowId): number {
    return this.#int(id, OFFSET)
  }

  setOffset(id: RowId, offset: number): void {
    this.#setInt(id, OFFSET, offset)
  }

  /** With `newer`, its neighbours in an eviction queue. */
  older(id: RowId): RowId {
    return this.#int(id, OLDER)
  }

  setOlder(id: RowId, older: RowId): void {
    this.#setInt(id, OLDER, older)
  }

  newer(id: RowId): RowId {
    return this.#int(id, NEWER)
  }

  setNewer(id: RowId, newer: RowId): void {
    this.#setInt(id, NEWER, newer)
  }

  /** Its eviction queue and how much it has been used, as a small number that each policy defines. */
  evictionState(id: RowId): number {
    return this.#int(id, EVICTION_STATE)
  }

  setEvictionState(id: RowId, evictionState: number): void {
    this.#setInt(id, EVICTION_STATE, evictionState)
  }

  hits(id: RowId): number {
    return this.#int(id, HITS) >>> 0
  }

  setHits(id: RowId, hits: number): void {
    this.#setInt(id, HITS, hits)
  }

  lastUsedAt(id: RowId): number {
    return this.#float(id, LAST_USED_AT)
  }

  setLastUsedAt(id: RowId, lastUsedAt: number): void {
    this.#setFloat(id, LAST_USED_AT, lastUsedAt)
  }

  /** The entry's expiry at the time that it was indexed. Hits may have postponed it since. */
  sweepAt(id: RowId): number {
    return this.#float(id, SWEEP_AT)
  }

  setSweepAt(id: RowId, sweepAt: number): void {
    this.#setFloat(id, SWEEP_AT, sweepAt)
  }

  /** The bytes that it counts for in the budget. */
  size(id: RowId): number {
    return this.#float(id, SIZE)
  }

  setSize(id: RowId, size: number): void {
    this.#setFloat(id, SIZE, size)
  }

  #int(id: RowId, column: number): number {
    return (this.#pages[id >>> PAGE_BITS] as Page).ints[((id & (PAGE_ROWS - 1)) << 4) + column] as number
  }

  #setInt(id: RowId, column: number, value: number): void {
    const { ints } = this.#pages[id >>> PAGE_BITS] as Page
    ints[((id & (PAGE_ROWS - 1)) << 4) + column] = value
  }

  #float(id: RowId, column: number): number {
    return (this.#pages[id >>> PAGE_BITS] as Page).floats[((id & (PAGE_ROWS - 1)) << 3) + column] as number
  }

  #setFloat(id: RowId, column: number, value: number): void {
    const { floats } = this.#pages[id >>> PAGE_BITS] as Page
    floats[((id & (PAGE_ROWS - 1)) << 3) + column] = value
  }

  #addPage(number: number): Page {
    const bytes = new ArrayBuffer(PAGE_ROWS * ROW_BYTES)
    const first = Math.max(1, number * PAGE_ROWS)
    const page = { ints: new Int32Array(bytes), floats: new Float64Array(bytes), free: first, used: 0 }
    this.#pages[number] = page
    for (let id = first; id < (number + 1) * PAGE_ROWS - 1; id++) this.setNext(id, id + 1)
    return page
  }
}

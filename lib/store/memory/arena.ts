// Holds the records of entries as bytes outside V8's heap.
//
// Records are appended to segments, and the bytes of a body are never written over. Space is regained by copying a
// segment's live records to another and dropping the segment, whose memory is freed once no response still reads from
// it. So a slow client can never be sent bytes that have been reused.
import type { RowId, Rows } from '../rows.js'
import { LARGE_BODY } from './pins.js'

/** A small body keeps its whole segment alive while it is sent, so a segment must be too small to need a pin. */
const SEGMENT_BYTES = LARGE_BODY
/** A larger record gets a segment of its own, so that little is wasted at the end of the shared ones. */
const LARGEST_SHARED_RECORD = 24 * 1024
/** Compaction starts when dead records take this share of what the live ones do. Less would mean more copying. */
const DEAD_SHARE = 1 / 8
/** Compaction takes the emptiest of at least this many segments. */
const SEGMENTS_COMPARED = 32
/** Each record starts with its row's id, which is 0 once it is dead, and with its length. */
export const RECORD_PREFIX = 8

export interface Segment {
  readonly number: number
  readonly bytes: Buffer
  readonly view: DataView
  used: number
  live: number
}

export class Arena {
  readonly #rows: Rows
  readonly #onMove: (id: RowId) => void
  readonly #segments: (Segment | undefined)[] = []
  readonly #freeNumbers: number[] = []
  /** Moved records have lived long and are likely to go on, so they are kept apart from new ones. */
  readonly #open: { new?: Segment; moved?: Segment } = {}
  #live = 0
  #dead = 0
  #allocated = 0
  #hand = 0

  /** `onMove` is told of each record that compaction has moved. */
  constructor(rows: Rows, onMove: (id: RowId) => void) {
    this.#rows = rows
    this.#onMove = onMove
  }

  /** The bytes of all its segments. */
  get bytes(): number {
    return this.#allocated
  }

  segmentOf(id: RowId): Segment {
    return this.#segments[this.#rows.segment(id)] as Segment
  }

  /** Where a row's record starts in its segment. */
  startOf(id: RowId): number {
    return this.#rows.offset(id) + RECORD_PREFIX
  }

  /** Makes room for the record of a row that has none. */
  add(id: RowId, length: number): void {
    this.#place(id, RECORD_PREFIX + length, 'new')
  }

  delete(id: RowId): void {
    const segment = this.segmentOf(id)
    const offset = this.#rows.offset(id)
    const length = segment.view.getUint32(offset + 4)
    segment.view.setUint32(offset, 0)
    segment.live -= length
    this.#live -= length
    this.#dead += length
    this.#dropIfEmpty(segment)
  }

  /** Empties one segment if too much space is dead, and returns false if there was no need. */
  compact(): boolean {
    // The two open segments may be all dead, and are not compacted.
    if (this.#dead <= 2 * SEGMENT_BYTES + this.#live * DEAD_SHARE) return false
    const segment = this.#chooseSegment()
    if (segment === undefined) return false
    const { bytes, view } = segment
    for (let offset = 0; segment.live > 0; offset += view.getUint32(offset + 4)) {
      const id = view.getUint32(offset)
      if (id === 0) continue
      const length = view.getUint32(offset + 4)
      this.delete(id)
      this.#place(id, length, 'moved')
      bytes.copy(this.segmentOf(id).bytes, this.startOf(id), offset + RECORD_PREFIX, offset + length)
      this.#onMove(id)
    }
    return true
  }

  /** Goes on from where it last looked, until it has seen enough segments and one with its share of dead space. */
  #chooseSegment(): Segment | undefined {
    const segments = this.#segments
    let emptiest: Segment | undefined
    let mostDead = 0
    for (let seen = 0; seen < segments.length; seen++) {
      this.#hand = (this.#hand + 1) % segments.length
      const segment = segments[this.#hand]
      if (segment && !this.#isOpen(segment) && segment.used - segment.live > mostDead) {
        emptiest = segment
        mostDead = segment.used - segment.live
      }
      if (emptiest && seen >= SEGMENTS_COMPARED && mostDead >= emptiest.live * DEAD_SHARE) break
    }
    return emptiest
  }

  #place(id: RowId, length: number, kind: 'new' | 'moved'): void {
    const segment = length > LARGEST_SHARED_RECORD ? this.#addSegment(length) : this.#openWithRoom(length, kind)
    this.#rows.setSegment(id, segment.number)
    this.#rows.setOffset(id, segment.used)
    segment.view.setUint32(segment.used, id)
    segment.view.setUint32(segment.used + 4, length)
    segment.used += length
    segment.live += length
    this.#live += length
  }

  #openWithRoom(length: number, kind: 'new' | 'moved'): Segment {
    const current = this.#open[kind]
    if (current && current.used + length <= SEGMENT_BYTES) return current
    const next = this.#addSegment(SEGMENT_BYTES)
    this.#open[kind] = next
    if (current) this.#dropIfEmpty(current)
    return next
  }

  #isOpen(segment: Segment): boolean {
    return segment === this.#open.new || segment === this.#open.moved
  }

  #addSegment(length: number): Segment {
    const bytes = Buffer.allocUnsafeSlow(length)
    const number = this.#freeNumbers.pop() ?? this.#segments.length
    const segment = { number, bytes, view: new DataView(bytes.buffer), used: 0, live: 0 }
    this.#segments[number] = segment
    this.#allocated += length
    return segment
  }

  #dropIfEmpty(segment: Segment): void {
    if (segment.live > 0 || this.#isOpen(segment)) return
    this.#segments[segment.number] = undefined
    this.#freeNumbers.push(segment.number)
    this.#dead -= segment.used
    this.#allocated -= segment.bytes.length
  }
}

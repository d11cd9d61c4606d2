// Lets several clients read one response body while it arrives from the origin.
import { createHash, type Hash } from 'node:crypto'
import { finished, type Readable } from 'node:stream'

/** Why a body was not kept whole. */
export type WhyNotKept = 'too-large' | 'fill-budget' | 'incomplete'

export interface FillBudget {
  readonly largestBody: number
  reserve(bytes: number, length: number): boolean
  release(bytes: number): void
}

/** One client's reader of a shared body. It holds memory until it is destroyed or has read to the end. */
export interface BodyReader extends AsyncIterable<Buffer> {
  destroy(): void
}

/** A reader fell so far behind the others that what it had yet to read is gone. */
export class LeftBehind extends Error {
  /** How many bytes it was given, and their SHA-256. */
  readonly offset: number
  readonly digest: string

  constructor(offset: number, digest: string) {
    super('The reader fell too far behind.')
    this.offset = offset
    this.digest = digest
  }
}

interface Link {
  chunk: Buffer
  /** `end` counts the body's bytes, and `count` its chunks, up to and including this chunk. */
  end: number
  count: number
  /** How many readers were given this chunk last. */
  readers: number
  next?: Link | undefined
  /** The error for those readers, if the body has gone on without them. */
  leftBehind?: LeftBehind
}

/** A reader's position. `at` is `undefined` once the reader has left. */
interface Cursor {
  at: Link | undefined
}

const CHUNK_OVERHEAD = 128
/** A reader may lag this far even when the budget is spent, because any stream would buffer as much. */
const FREE_LAG = 256 * 1024

/**
 * A body that several clients read as it arrives, each at its own pace.
 * While it can still be stored, it is read at the origin's pace and kept whole. After that it moves at the pace of
 * its fastest reader, keeps only what some reader still needs, and is aborted when the last one leaves.
 * What it holds counts against the budget for as long as it is held.
 */
export class SharedBody {
  /** The whole body, or why there is none. Never rejects. */
  readonly whole: Promise<Buffer | WhyNotKept>
  #settle: (result: Buffer | WhyNotKept) => void = () => {}
  readonly #source: Readable
  readonly #budget: FillBudget
  /** The link before the first one that is kept. */
  #oldest: Link = { chunk: Buffer.alloc(0), end: 0, count: 0, readers: 0 }
  #newest = this.#oldest
  #readers = 0
  #reserved: number
  #keeping = true
  /** Where a body of known length is gathered, so that its chunks need not outlive their arrival. */
  #room: Buffer | undefined
  /** The hash of the bytes dropped so far. It is kept only if there are several readers, so that one could lag. */
  #dropped: Hash | undefined
  #end: { error: Error | undefined } | undefined
  #sleepers: (() => void)[] = []
  #onGrowth: ((size: number) => void) | undefined
  #onDeserted: (() => void) | undefined

  /** `reserved` is the declared length, or 0, and is already taken from the budget. Reading starts on the next turn. */
  constructor(source: Readable, budget: FillBudget, reserved: number) {
    this.#source = source
    this.#budget = budget
    this.#reserved = reserved
    if (reserved > 0) this.#room = Buffer.allocUnsafeSlow(reserved)
    this.whole = new Promise((resolve) => {
      this.#settle = resolve
    })
    // The delay lets waiting clients open the body before it can outgrow its limits and start to drop chunks.
    setImmediate(() => {
      source.on('data', (chunk: Buffer) => this.#append(chunk))
      finished(source, (error) => this.#finish(error ?? undefined))
    })
  }

  /** Whether a reader that opens it now gets all of it. */
  get joinable(): boolean {
    return this.#keeping
  }

  onGrowth(listener: (size: number) => void): void {
    this.#onGrowth = listener
  }

  /** The listener runs when the last reader leaves a body that is still arriving and can still be stored. */
  onDeserted(listener: () => void): void {
    this.#onDeserted = listener
  }

  /** Reads the body from its start. Only while it is `joinable`. */
  open(): BodyReader {
    const cursor: Cursor = { at: this.#oldest }
    this.#oldest.readers++
    this.#readers++
    return { [Symbol.asyncIterator]: () => this.#read(cursor), destroy: () => this.#leave(cursor) }
  }

  /** Says that a complete body has been stored or refused, and is needed only by those who are still reading it. */
  release(): void {
    this.#keeping = false
    this.#dropRead()
  }

  async *#read(cursor: Cursor): AsyncGenerator<Buffer> {
    try {
      for (let link = cursor.at; link !== undefined; link = cursor.at) {
        if (link.leftBehind) throw link.leftBehind
        if (link.next) yield this.#advance(cursor, link, link.next)
        else if (this.#end?.error) throw this.#end.error
        else if (this.#end) return
        else await this.#more()
      }
      throw new Error('The reader was destroyed.')
    } finally {
      this.#leave(cursor)
    }
  }

  #advance(cursor: Cursor, from: Link, to: Link): Buffer {
    from.readers--
    to.readers++
    cursor.at = to
    this.#dropRead()
    return to.chunk
  }

  #leave(cursor: Cursor): void {
    const link = cursor.at
    cursor.at = undefined
    if (link === undefined || link.leftBehind) return
    link.readers--
    this.#readers--
    this.#dropRead()
    const isDeserted = () => this.#readers === 0 && this.#keeping && this.#end === undefined
    // Others who waited for the headers may be about to open it.
    if (isDeserted()) setImmediate(() => isDeserted() && this.#onDeserted?.())
  }

  #more(): Promise<void> {
    if (!this.#keeping) this.#source.resume()
    return new Promise((wake) => this.#sleepers.push(wake))
  }

  #wake(): void {
    for (const wake of this.#sleepers.splice(0)) wake()
  }

  /** Copies the chunk into `#room` and returns the copy. If it does not fit, the chunk itself is returned. */
  #place(chunk: Buffer): Buffer {
    const start = this.#newest.end
    if (start + chunk.length > (this.#room?.length ?? 0)) this.#room = undefined
    return this.#room?.subarray(start, start + chunk.copy(this.#room, start)) ?? chunk
  }

  #append(arrived: Buffer): void {
    const chunk = this.#place(arrived)
    const link = { chunk, end: this.#newest.end + chunk.length, count: this.#newest.count + 1, readers: 0 }
    this.#newest.next = link
    this.#newest = link
    if (!this.#keeping) this.#leaveLaggards()
    else if (link.end > this.#budget.largestBody) this.#stopKeeping('too-large')
    else if (!this.#reserve()) this.#stopKeeping('fill-budget')
    else this.#onGrowth?.(link.end)
    if (!this.#keeping) this.#source.pause()
    this.#wake()
  }

  #finish(error: Error | undefined): void {
    this.#end = { error }
    if (this.#keeping && error) this.#stopKeeping('incomplete')
    else if (this.#keeping) this.#settle(this.#join())
    this.#wake()
  }

  /** The memory that the chunks hold. Tiny chunks cost more than their bytes. */
  get #cost(): number {
    return Math.max(this.#newest.end - this.#oldest.end, (this.#newest.count - this.#oldest.count) * CHUNK_OVERHEAD)
  }

  #reserve(): boolean {
    const missing = Math.max(0, this.#cost - this.#reserved)
    if (missing > 0 && !this.#budget.reserve(missing, this.#cost)) return false
    this.#reserved += missing
    return true
  }

  #stopKeeping(why: WhyNotKept): void {
    this.#keeping = false
    this.#room = undefined
    if (this.#readers > 1) this.#dropped = createHash('sha256')
    this.#settle(why)
    this.#dropRead()
  }

  /** Copies the chunks into one buffer, and has the links point into that, so that the body is not held twice. */
  #join(): Buffer {
    if (this.#room?.length === this.#newest.end) return this.#room
    const whole = Buffer.allocUnsafeSlow(this.#newest.end)
    for (let link = this.#oldest.next; link; link = link.next) {
      const start = link.end - link.chunk.length
      link.chunk.copy(whole, start)
      link.chunk = whole.subarray(start, link.end)
    }
    return whole
  }

  /** Goes on without the slowest readers for as long as waiting for them holds too much memory. */
  #leaveLaggards(): void {
    const affordable = () => this.#cost <= FREE_LAG || (this.#cost <= this.#budget.largestBody * 2 && this.#reserve())
    while (this.#dropped && this.#oldest.readers < this.#readers && !affordable()) {
      const link = this.#oldest
      link.leftBehind = new LeftBehind(link.end, this.#dropped.copy().digest('hex'))
      this.#readers -= link.readers
      link.readers = 0
      this.#dropRead()
    }
  }

  /** Once the body is no longer kept whole, this drops the chunks that all readers have had and frees their budget. */
  #dropRead(): void {
    if (this.#keeping) return
    if (this.#readers === 0) this.#source.destroy()
    for (let link = this.#oldest; link.readers === 0 && link.next; link = this.#oldest) {
      this.#oldest = link.next
      // A reader that was left here must not keep the rest of the chain alive.
      link.next = undefined
      if (this.#readers > 0) this.#dropped?.update(this.#oldest.chunk)
    }
    // The chunks of a complete body are one buffer, which is freed only as a whole.
    const joined = this.#end !== undefined && this.#readers > 0
    const spare = joined ? 0 : Math.max(0, this.#reserved - this.#cost)
    this.#budget.release(spare)
    this.#reserved -= spare
  }
}

import { createHash, type Hash } from 'node:crypto'
import { finished, Readable } from 'node:stream'

/** Why a body was not kept whole. */
export type Unkept = 'too-large' | 'fill-budget' | 'incomplete'

export interface FillBudget {
  readonly largestBody: number
  reserve(bytes: number): boolean
  release(bytes: number): void
}

/** A reader fell so far behind the others that what it had yet to read is gone. */
export class LeftBehind extends Error {
  /** How many bytes it was given, and their SHA-1. */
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
  /** How many bytes, and how many chunks, the body has up to and with this one. */
  end: number
  count: number
  next: Link | undefined
}

interface Reader {
  stream: Readable
  /** The last link that it was given. */
  at: Link
  hungry: boolean
  leftBehind: LeftBehind | undefined
}

const CHUNK_OVERHEAD = 128
const NO_BYTES = Buffer.alloc(0)

/**
 * A body that several clients read as it arrives, each at its own pace.
 * While it can still be stored, it is read at the origin's pace and kept whole. After that it moves at the pace of
 * its fastest reader, keeps only what some reader still needs, and is aborted when the last one leaves.
 */
export class SharedBody {
  /** The whole body, or why there is none. Never rejects. */
  readonly whole: Promise<Buffer | Unkept>
  #settle: (result: Buffer | Unkept) => void = () => {}
  readonly #source: Readable
  readonly #budget: FillBudget
  readonly #readers = new Set<Reader>()
  /** The link before the first one that is kept. */
  #oldest: Link = { chunk: NO_BYTES, end: 0, count: 0, next: undefined }
  #newest = this.#oldest
  #reserved: number
  #keeping = true
  #joinable = true
  /** Of the bytes that were dropped, while there is more than one reader. */
  #dropped: Hash | undefined
  #end: { error: Error | undefined } | undefined
  #onGrowth: ((size: number) => void) | undefined

  /** `reserved` bytes have been taken from the budget for it already. It starts to read on the next turn. */
  constructor(source: Readable, budget: FillBudget, reserved: number) {
    this.#source = source
    this.#budget = budget
    this.#reserved = reserved
    this.whole = new Promise((resolve) => {
      this.#settle = resolve
    })
    // Those who waited for the headers get to open it before it can outgrow its limits and start dropping.
    setImmediate(() => {
      source.on('data', (chunk: Buffer) => this.#append(chunk))
      finished(source, (error) => this.#finish(error ?? undefined))
    })
  }

  /** Whether a reader that opens it now gets all of it. */
  get joinable(): boolean {
    return this.#joinable
  }

  onGrowth(listener: (size: number) => void): void {
    this.#onGrowth = listener
  }

  /** A stream of the body from its start. Only while it is `joinable`. */
  open(): Readable {
    const stream = new Readable({
      read: () => {
        reader.hungry = true
        this.#feed(reader)
        this.#pace()
      },
      destroy: (error, done) => {
        this.#readers.delete(reader)
        this.#pace()
        done(error)
      },
    })
    const reader: Reader = { stream, at: this.#oldest, hungry: false, leftBehind: undefined }
    this.#readers.add(reader)
    return stream.on('error', () => {})
  }

  /** Returns the budget of a complete body, once it has been stored or refused. */
  release(): void {
    this.#budget.release(this.#reserved)
    this.#reserved = 0
  }

  #append(chunk: Buffer): void {
    const link = { chunk, end: this.#newest.end + chunk.length, count: this.#newest.count + 1, next: undefined }
    this.#newest.next = link
    this.#newest = link
    if (this.#keeping) {
      if (link.end > this.#budget.largestBody) this.#stopKeeping('too-large')
      else if (!this.#reserve(this.#cost(this.#oldest))) this.#stopKeeping('fill-budget')
      else this.#onGrowth?.(link.end)
    }
    for (const reader of this.#readers) this.#feed(reader)
    this.#pace()
  }

  /** The memory held by the chunks after `link`. Tiny chunks cost more than their bytes. */
  #cost(link: Link): number {
    return Math.max(this.#newest.end - link.end, (this.#newest.count - link.count) * CHUNK_OVERHEAD)
  }

  #reserve(total: number): boolean {
    if (total > this.#reserved && !this.#budget.reserve(total - this.#reserved)) return false
    this.#reserved = Math.max(this.#reserved, total)
    return true
  }

  #stopKeeping(why: Unkept): void {
    this.#keeping = false
    this.#joinable = false
    if (this.#readers.size > 1) this.#dropped = createHash('sha1')
    this.#settle(why)
  }

  #finish(error: Error | undefined): void {
    this.#end = { error }
    if (this.#keeping && error) this.#stopKeeping('incomplete')
    else if (this.#keeping) this.#settle(this.#join())
    for (const reader of this.#readers) this.#feed(reader)
    this.#pace()
  }

  /** Copies the chunks into one buffer, and has the links point into that, so that the body is not held twice. */
  #join(): Buffer {
    const whole = Buffer.allocUnsafeSlow(this.#newest.end)
    for (let link = this.#oldest.next; link; link = link.next) {
      const start = link.end - link.chunk.length
      link.chunk.copy(whole, start)
      link.chunk = whole.subarray(start, link.end)
    }
    return whole
  }

  #feed(reader: Reader): void {
    const { stream } = reader
    // Pushing can call `read` again, so the state is settled first.
    while (reader.hungry && reader.at.next && !reader.leftBehind) {
      reader.at = reader.at.next
      reader.hungry = false
      if (stream.push(reader.at.chunk)) reader.hungry = true
    }
    if (!reader.hungry) return
    if (reader.leftBehind) failAfterBuffered(stream, reader.leftBehind)
    else if (this.#end?.error) failAfterBuffered(stream, this.#end.error)
    else if (this.#end) stream.push(null)
    else return
    reader.hungry = false
  }

  #pace(): void {
    if (this.#keeping) return
    this.#dropRead()
    if (this.#readers.size === 0) this.#source.destroy()
    else if ([...this.#readers].some((reader) => reader.hungry)) this.#source.resume()
    else this.#source.pause()
  }

  /** Drops what every reader has had, and what holds the rest more than one entry's size back. */
  #dropRead(): void {
    const mostLag = this.#budget.largestBody * 2
    while (this.#oldest.next) {
      const lagging = [...this.#readers].filter((reader) => reader.at === this.#oldest)
      if (lagging.length > 0 && (lagging.length === this.#readers.size || this.#cost(this.#oldest) <= mostLag)) break
      for (const reader of lagging) {
        reader.leftBehind = new LeftBehind(this.#oldest.end, this.#dropped?.copy().digest('hex') ?? '')
        reader.at = { ...reader.at, next: undefined }
        this.#readers.delete(reader)
      }
      this.#oldest = this.#oldest.next
      this.#dropped?.update(this.#oldest.chunk)
    }
    const spare = this.#reserved - this.#cost(this.#oldest)
    if (spare <= 0) return
    this.#budget.release(spare)
    this.#reserved -= spare
  }
}

/** Destroying a stream throws away what it has buffered, which its reader is owed. */
function failAfterBuffered(stream: Readable, error: Error): void {
  if (stream.readableLength === 0) {
    stream.destroy(error)
    return
  }
  const failWhenEmpty = () => {
    if (stream.readableLength === 0) process.nextTick(() => stream.destroy(error))
  }
  // Unlike `on`, this does not set the stream flowing.
  stream.prependListener('data', failWhenEmpty)
}

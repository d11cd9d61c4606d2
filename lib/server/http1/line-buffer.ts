// Gathers lines that arrive in pieces: a split head, a chunk's size line, or trailers.
import { EMPTY_BODY } from '../../http/message.js'

const [TAB, LF, CR, SPACE, DELETE] = [0x09, 0x0a, 0x0d, 0x20, 0x7f]

/** It looks at each byte once, so the time is linear even if they arrive one by one. */
export class LineBuffer {
  /** True once the lines are all here, or a byte has come that no line may hold. The parser then tells which. */
  done = false
  #bytes = EMPTY_BODY
  #length = 0
  #lineLength = 0
  readonly #endsAt: 'line end' | 'empty line'

  constructor(endsAt: 'line end' | 'empty line') {
    this.#endsAt = endsAt
  }

  get length(): number {
    return this.#length
  }

  get bytes(): Buffer {
    return this.#bytes.subarray(0, this.#length)
  }

  /** Takes bytes until it is done, and returns the offset after the last one that it took. */
  add(bytes: Buffer, start: number, end: number): number {
    let at = start
    let afterCr = this.#bytes[this.#length - 1] === CR
    while (at < end && !this.done) {
      const byte = bytes[at++] as number
      if (afterCr) {
        this.done = byte !== LF || this.#lineLength === 0 || this.#endsAt === 'line end'
        this.#lineLength = 0
      } else if (byte !== CR) {
        this.done = byte < SPACE ? byte !== TAB : byte === DELETE
        this.#lineLength++
      }
      afterCr = byte === CR
    }
    this.#append(bytes, start, at)
    return at
  }

  #append(bytes: Buffer, start: number, end: number): void {
    const length = this.#length + end - start
    if (length > this.#bytes.length) {
      const larger = Buffer.allocUnsafe(Math.max(length, this.#bytes.length * 2))
      this.#bytes.copy(larger, 0, 0, this.#length)
      this.#bytes = larger
    }
    this.#length += bytes.copy(this.#bytes, this.#length, start, end)
  }
}

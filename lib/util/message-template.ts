// The bytes of a message that is sent again and again, with a gap for the text that differs.
import { writeLatin1 } from './latin1.js'

export class MessageTemplate {
  readonly text: string
  readonly body: Buffer
  #bytes: Buffer | undefined
  #first = ''
  #second = ''

  /** The gap lies between `text`, which is latin1, and `body`. */
  constructor(text: string, body: Buffer) {
    this.text = text
    this.body = body
  }

  /** Has the processor load the message's start into its caches. Store the result, or V8 will leave the loads out. */
  prefetch(): number {
    const bytes = this.#bytes
    return bytes === undefined ? 0 : bytes.byteLength + (bytes[0] as number)
  }

  /** The message with two texts in its gap. The next call may write over it, so send it or copy it at once. */
  fill(first: string, second: string): Buffer {
    if (this.#bytes !== undefined && first === this.#first && second === this.#second) return this.#bytes
    const bodyAt = this.text.length + first.length + second.length
    if (this.#bytes?.length !== bodyAt + this.body.length) {
      this.#bytes = Buffer.allocUnsafeSlow(bodyAt + this.body.length)
      writeLatin1(this.#bytes, 0, this.text)
      this.#bytes.set(this.body, bodyAt)
    }
    writeLatin1(this.#bytes, writeLatin1(this.#bytes, this.text.length, first), second)
    this.#first = first
    this.#second = second
    return this.#bytes
  }
}

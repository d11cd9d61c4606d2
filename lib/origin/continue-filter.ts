// Hides `100 Continue` responses from undici.
import { LARGEST_RESPONSE_HEAD } from './response-head.js'

const STATUS_AT = 'HTTP/1.1 '.length
const DIGIT_ONE = 0x31
const INFORMATIONAL = /^HTTP\/1\.[01] 1/

/**
 * Takes `100 Continue` out of what a connection reads. A client must accept one that it did not ask for
 * (RFC 9110 §15.2), and undici fails the request instead.
 */
export class ContinueFilter {
  #beforeFinalHead = false
  #held: Buffer | undefined

  /** Call it as each request is written. */
  expectResponse(): void {
    this.#beforeFinalHead = true
    this.#held = undefined
  }

  /** Given what `socket.read()` returned, returns what the parser may see. Call it until that is `null`. */
  pass(chunk: Buffer | null): Buffer | null {
    if (!this.#beforeFinalHead) return chunk
    let bytes = this.#held && chunk ? Buffer.concat([this.#held, chunk]) : (chunk ?? this.#held)
    while (bytes !== undefined && bytes.length > STATUS_AT) {
      // Empty lines may come before a response and move another "1" to this offset, so the whole prefix is checked.
      const informational =
        bytes[STATUS_AT] === DIGIT_ONE && INFORMATIONAL.test(bytes.toString('latin1', 0, STATUS_AT + 1))
      if (!informational) return this.#stepAside(bytes)
      const blankLine = bytes.indexOf('\r\n\r\n')
      if (blankLine === -1 && bytes.length > LARGEST_RESPONSE_HEAD) return this.#stepAside(bytes)
      if (blankLine === -1) break
      const head = bytes.subarray(0, blankLine + 4)
      bytes = bytes.subarray(head.length)
      if (/^HTTP\/1\.[01] 100[ \r]/.test(head.toString('latin1', 0, STATUS_AT + 4))) continue
      this.#held = bytes
      return head
    }
    this.#held = bytes
    return null
  }

  #stepAside(bytes: Buffer): Buffer {
    this.#beforeFinalHead = false
    this.#held = undefined
    return bytes
  }
}

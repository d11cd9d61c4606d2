// Parses HTTP/1.1 header lines from bytes (RFC 9112 §5), in one pass and strictly.

import { readLatin1 } from '../util/latin1.js'
import { findName, learnName } from './field-names.js'
import { Fields } from './fields.js'

/** `ambiguous tab` is a tab after the value of `Content-Length` or `Transfer-Encoding`. */
export type LineFault = 'bad name' | 'bad value' | 'ambiguous tab'

// These are not exported, because V8 reads an exported constant from memory each time that it is used.
const TAB = 0x09
const LF = 0x0a
const CR = 0x0d
const SPACE = 0x20
const COLON = 0x3a
const DELETE = 0x7f

/** 1 for each byte that a token may hold (RFC 9110 §5.6.2). */
const IN_TOKEN = Uint8Array.from({ length: 256 }, (_, byte) =>
  Number(/[\w!#$%&'*+.^`|~-]/.test(String.fromCharCode(byte))),
)

/** `parseLines` leaves its lines here. Arrays that grew by pushing would make twice the garbage for each request. */
const parsed = { count: 0, names: [] as string[], spellings: [] as string[], spans: [] as number[] }

/** The lines that `parseLines` has just read. `text` is their bytes from `base` on. */
export function parsedLines(text: string): Fields {
  const { count, names, spellings, spans } = parsed
  return Fields.within(text, names.slice(0, count), spellings.slice(0, count), spans.slice(0, count * 2))
}

/**
 * Reads header lines from `from` on, and returns the offset after their empty line, or `undefined` if that lies past
 * `end`. Their spans count from `base`.
 */
export function parseLines(bytes: Buffer, base: number, from: number, end: number): number | LineFault | undefined {
  const { names, spellings, spans } = parsed
  const view = viewOf(bytes)
  for (let at = from, count = 0; ; at += 2, count++) {
    parsed.count = count
    if (at === end) return undefined
    if (bytes[at] === CR) return at + 1 === end ? undefined : bytes[at + 1] === LF ? at + 2 : 'bad name'
    const nameStart = at
    let known = findName(view, at, end)
    if (known === undefined) {
      at = endOfToken(bytes, at, end)
      if (at === end) return undefined
      // This also refuses a space before the colon (§5.1), and a folded line (§5.2).
      if (at === nameStart || bytes[at] !== COLON) return 'bad name'
      known = learnName(readLatin1(bytes, nameStart, at))
    }
    const name = known.lower

    at = nameStart + name.length + 1
    while (at < end && (bytes[at] === SPACE || bytes[at] === TAB)) at++
    const valueStart = at
    at = endOfValue(bytes, view, at, end)
    if (at === end || (at + 1 === end && bytes[at] === CR)) return undefined
    if (bytes[at] !== CR || bytes[at + 1] !== LF) return 'bad value'
    let valueEnd = at
    // The value has been checked, so any byte up to 0x20 is a space or a tab.
    for (; valueEnd > valueStart && (bytes[valueEnd - 1] as number) <= SPACE; valueEnd--) {
      // Parsers disagree on whether such a tab is part of the value, and so on where the request ends.
      if (bytes[valueEnd - 1] === TAB && (name === 'content-length' || name === 'transfer-encoding'))
        return 'ambiguous tab'
    }
    names[count] = name
    spellings[count] = known.text
    spans[count * 2] = valueStart - base
    spans[count * 2 + 1] = valueEnd - base
  }
}

export function endOfToken(bytes: Buffer, from: number, end: number): number {
  let at = from
  while (at < end && IN_TOKEN[bytes[at] as number] === 1) at++
  return at
}

/** The offset of the first control character other than a tab, or `end`. */
function endOfValue(bytes: Buffer, view: DataView, from: number, end: number): number {
  for (let at = from; at < end; at++) {
    // Values are most of a head, so this skips four bytes at a time, up to the first that is not from 0x20 to 0x7e.
    while (at + 4 <= end) {
      const word = view.getInt32(at, true)
      const others = ((word - 0x20202020) | (word + 0x01010101) | word) & 0x80808080
      if (others !== 0) {
        at += (31 - Math.clz32(others & -others)) >> 3
        break
      }
      at += 4
    }
    if (at === end) break
    const byte = bytes[at] as number
    if (byte < SPACE ? byte !== TAB : byte === DELETE) return at
  }
  return end
}

let viewed: Buffer | undefined
let latestView: DataView = new DataView(new ArrayBuffer(0))

/** Nearly every head lies in the one buffer that all sockets read into, so its view is kept. */
export function viewOf(bytes: Buffer): DataView {
  if (bytes !== viewed) {
    viewed = bytes
    latestView = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
  }
  return latestView
}

// Parses a request line and header lines from bytes (RFC 9112 §2 to §5), in one pass.
//
// It accepts only what llhttp accepts, except that a method may be any token and a target may hold bytes above 0x7f.
import { findName, learnName } from '../../http/field-names.js'
import { Fields } from '../../http/fields.js'
import { badRequest, type Rejection } from '../../policy/request.js'
import { UNKNOWN_VERSION } from '../../transport/request-limits.js'
import { readLatin1 } from '../../util/latin1.js'

export interface ParsedHead {
  method: string
  target: string
  /** 1 for HTTP/1.1, and 0 for HTTP/1.0. */
  minorVersion: number
  headers: Fields
  /** The whole head as latin1 text, with the empty line. */
  text: string
}

// These are not exported, because V8 reads an exported constant from memory each time that it is used.
const TAB = 0x09
const LF = 0x0a
const CR = 0x0d
const SPACE = 0x20
const COLON = 0x3a
const DELETE = 0x7f
/** The bytes of "GET ". */
const GET = 0x47455420
const VERSION_LENGTH = 'HTTP/1.1\r\n'.length

/** 1 for each byte that a token may hold (RFC 9110 §5.6.2). */
const IN_TOKEN = Uint8Array.from({ length: 256 }, (_, byte) =>
  Number(/[\w!#$%&'*+.^`|~-]/.test(String.fromCharCode(byte))),
)

export const notHttp = (fault: string): Rejection => badRequest(`The request is not valid HTTP: ${fault}.`)

const BAD_METHOD = notHttp('it must start with a method and one space')
export const BAD_TARGET = notHttp('its target must be a path or a URL, followed by one space')
const BAD_VERSION = notHttp('its first line must end with HTTP/1.1 or HTTP/1.0, and CRLF')
const BAD_NAME = notHttp('a header line must start with a name and a colon')
const BAD_VALUE = notHttp('a header value holds a control character, or its line does not end with CRLF')
const AMBIGUOUS_TAB = notHttp('a tab follows the value of Content-Length or Transfer-Encoding')

/** Parses the head that starts at `start`. It gives `undefined` if the bytes up to `end` are only the start of one. */
export function parseHead(bytes: Buffer, start: number, end: number): ParsedHead | Rejection | undefined {
  const view = viewOf(bytes)
  const isGet = start + 4 <= end && view.getUint32(start) === GET
  let at = isGet ? start + 3 : endOfToken(bytes, start, end)
  if (at === end) return undefined
  if (at === start || bytes[at] !== SPACE) return BAD_METHOD
  const method = isGet ? 'GET' : readLatin1(bytes, start, at)

  const targetStart = ++at
  while (at < end && (bytes[at] as number) > SPACE && bytes[at] !== DELETE) at++
  if (at === end) return undefined
  // A line with no version is a request of HTTP/0.9.
  if (at === targetStart || bytes[at] !== SPACE)
    return at > targetStart && bytes[at] === CR ? UNKNOWN_VERSION : BAD_TARGET
  const targetEnd = at++

  if (end - at < VERSION_LENGTH) return bytes.subarray(at, end).includes(LF) ? BAD_VERSION : undefined
  const minorVersion = readVersion(bytes, view, at)
  if (typeof minorVersion !== 'number') return minorVersion

  const headEnd = parseLines(bytes, start, at + VERSION_LENGTH, end)
  if (typeof headEnd !== 'number') return headEnd
  const text = readLatin1(bytes, start, headEnd)
  const target = text.slice(targetStart - start, targetEnd - start)
  return { method, target, minorVersion, headers: parsedLines(text), text }
}

/** Parses a trailer section, with its empty line. */
export function parseTrailers(bytes: Buffer): Fields | Rejection | undefined {
  const end = parseLines(bytes, 0, 0, bytes.length)
  return typeof end === 'number' ? parsedLines(readLatin1(bytes, 0, end)) : end
}

function readVersion(bytes: Buffer, view: DataView, at: number): number | Rejection {
  const minorVersion = (bytes[at + 7] as number) - 0x30
  // These numbers are the bytes of "HTTP", "/1." and CRLF.
  const isHttp1 = view.getUint32(at) === 0x48545450 && view.getUint32(at + 4) >>> 8 === 0x2f312e
  if (isHttp1 && view.getUint16(at + 8) === 0x0d0a && (minorVersion === 1 || minorVersion === 0)) return minorVersion
  return /^HTTP\/(?:0\.9|2\.0)\r\n/.test(readLatin1(bytes, at, at + VERSION_LENGTH)) ? UNKNOWN_VERSION : BAD_VERSION
}

/** `parseLines` leaves its lines here. Arrays that grew by pushing would make twice the garbage for each request. */
const parsed = { count: 0, names: [] as string[], spans: [] as number[] }

function parsedLines(text: string): Fields {
  return Fields.within(text, parsed.names.slice(0, parsed.count), parsed.spans.slice(0, parsed.count * 3))
}

/** Reads header lines from `from` on, and returns the offset after their empty line. Their spans count from `base`. */
function parseLines(bytes: Buffer, base: number, from: number, end: number): number | Rejection | undefined {
  const { names, spans } = parsed
  const view = viewOf(bytes)
  for (let at = from, count = 0; ; at += 2, count++) {
    parsed.count = count
    if (at === end) return undefined
    if (bytes[at] === CR) return at + 1 === end ? undefined : bytes[at + 1] === LF ? at + 2 : BAD_NAME
    const nameStart = at
    let name = findName(view, at, end)?.lower
    if (name === undefined) {
      at = endOfToken(bytes, at, end)
      if (at === end) return undefined
      // This also refuses a space before the colon (§5.1), and a folded line (§5.2).
      if (at === nameStart || bytes[at] !== COLON) return BAD_NAME
      name = learnName(readLatin1(bytes, nameStart, at)).lower
    }

    at = nameStart + name.length + 1
    while (at < end && (bytes[at] === SPACE || bytes[at] === TAB)) at++
    const valueStart = at
    at = endOfValue(bytes, view, at, end)
    if (at === end || (at + 1 === end && bytes[at] === CR)) return undefined
    if (bytes[at] !== CR || bytes[at + 1] !== LF) return BAD_VALUE
    let valueEnd = at
    // Only spaces and tabs are left at or below a space.
    for (; valueEnd > valueStart && (bytes[valueEnd - 1] as number) <= SPACE; valueEnd--) {
      // Parsers disagree on whether such a tab is part of the value, and so on where the request ends.
      if (bytes[valueEnd - 1] === TAB && (name === 'content-length' || name === 'transfer-encoding'))
        return AMBIGUOUS_TAB
    }
    names[count] = name
    spans[count * 3] = nameStart - base
    spans[count * 3 + 1] = valueStart - base
    spans[count * 3 + 2] = valueEnd - base
  }
}

function endOfToken(bytes: Buffer, from: number, end: number): number {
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
function viewOf(bytes: Buffer): DataView {
  if (bytes !== viewed) {
    viewed = bytes
    latestView = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
  }
  return latestView
}

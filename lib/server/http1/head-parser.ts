// Parses a request line and header lines from bytes (RFC 9112 §2 to §5), in one pass.
//
// It accepts only what llhttp accepts, except that a method may be any token and a target may hold bytes above 0x7f.

import type { Fields } from '../../http/fields.js'
import { endOfToken, type LineFault, parsedLines, parseLines, viewOf } from '../../http/header-lines.js'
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

const LF = 0x0a
const CR = 0x0d
const SPACE = 0x20
const DELETE = 0x7f
/** The bytes of "GET ". */
const GET = 0x47455420
const VERSION_LENGTH = 'HTTP/1.1\r\n'.length

export const notHttp = (fault: string): Rejection => badRequest(`The request is not valid HTTP: ${fault}.`)

const BAD_METHOD = notHttp('it must start with a method and one space')
export const BAD_TARGET = notHttp('its target must be a path or a URL, followed by one space')
const BAD_VERSION = notHttp('its first line must end with HTTP/1.1 or HTTP/1.0, and CRLF')
const BAD_LINES: Record<LineFault, Rejection> = {
  'bad name': notHttp('a header line must start with a name and a colon'),
  'bad value': notHttp('a header value holds a control character, or its line does not end with CRLF'),
  'ambiguous tab': notHttp('a tab follows the value of Content-Length or Transfer-Encoding'),
}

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
  if (typeof headEnd !== 'number') return headEnd && BAD_LINES[headEnd]
  const text = readLatin1(bytes, start, headEnd)
  const target = text.slice(targetStart - start, targetEnd - start)
  return { method, target, minorVersion, headers: parsedLines(text), text }
}

/** Parses a trailer section, with its empty line. */
export function parseTrailers(bytes: Buffer): Fields | Rejection | undefined {
  const end = parseLines(bytes, 0, 0, bytes.length)
  return typeof end === 'number' ? parsedLines(readLatin1(bytes, 0, end)) : end && BAD_LINES[end]
}

function readVersion(bytes: Buffer, view: DataView, at: number): number | Rejection {
  const minorVersion = (bytes[at + 7] as number) - 0x30
  // These numbers are the bytes of "HTTP", "/1." and CRLF.
  const isHttp1 = view.getUint32(at) === 0x48545450 && view.getUint32(at + 4) >>> 8 === 0x2f312e
  if (isHttp1 && view.getUint16(at + 8) === 0x0d0a && (minorVersion === 1 || minorVersion === 0)) return minorVersion
  return /^HTTP\/(?:0\.9|2\.0)\r\n/.test(readLatin1(bytes, at, at + VERSION_LENGTH)) ? UNKNOWN_VERSION : BAD_VERSION
}

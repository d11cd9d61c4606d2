// Reads and checks the head of an origin's response.

import type { Fields } from '../http/fields.js'
import { isSendable } from '../http/head.js'
import { parsedLines, parseLines } from '../http/header-lines.js'
import { readLatin1 } from '../util/latin1.js'

export const LARGEST_RESPONSE_HEAD = 64 * 1024

/** The limit of `usualHeaders`. It leaves room for a status line within `LARGEST_RESPONSE_HEAD`. */
const LARGEST_USUAL_HEAD = LARGEST_RESPONSE_HEAD / 2
const NOT_HTTP = 'sent a status or a header that is not valid HTTP'

/**
 * The fast path for a head that came in one piece. It parses the input again, and gives `undefined` unless it finds as
 * many lines as undici did. Making a string of each of undici's views would cost several times more.
 */
export function usualHeaders(raw: readonly (string | Buffer)[], input: Buffer | undefined): Fields | undefined {
  const first = raw[0]
  if (input === undefined || typeof first !== 'object' || first.buffer !== input.buffer) return undefined
  const start = first.byteOffset - input.byteOffset
  if (start < 0 || start > input.length) return undefined
  const end = parseLines(input, start, start, Math.min(input.length, start + LARGEST_USUAL_HEAD))
  const headers = typeof end === 'number' ? parsedLines(readLatin1(input, start, end)) : undefined
  return headers?.names.length === raw.length / 2 ? headers : undefined
}

/** Why a head cannot be passed on as an ordinary response, in words that continue "The origin …". */
export function faultInHead(status: number, reason: string, lines: readonly string[]): string | undefined {
  if (status < 100 || status > 599 || status === 101) return NOT_HTTP
  // The parsers' own limits leave out separators and line ends, and so let several times the size through.
  let size = 'HTTP/1.1 200 \r\n\r\n'.length + reason.length
  for (const text of lines) {
    // undici lets some control characters through.
    if (!isSendable(text)) return NOT_HTTP
    size += text.length + 2
  }
  return size > LARGEST_RESPONSE_HEAD ? 'sent a response head of more than 64KB' : undefined
}

/** Header lines as text. Spaces after a value are trimmed (RFC 9110 §5.5), because undici leaves them on. */
export function latin1Lines(raw: readonly (string | Buffer)[]): string[] {
  const lines: string[] = []
  for (const bytes of raw) {
    if (typeof bytes === 'string') {
      lines.push(bytes)
      continue
    }
    let end = bytes.length
    while (end > 0 && (bytes[end - 1] === 0x20 || bytes[end - 1] === 0x09)) end--
    lines.push(readLatin1(bytes, 0, end))
  }
  return lines
}

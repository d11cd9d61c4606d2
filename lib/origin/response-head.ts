// Reads and checks the head of an origin's response.

import { isSendable } from '../http/head.js'
import { readLatin1 } from '../util/latin1.js'

export const LARGEST_RESPONSE_HEAD = 64 * 1024

const NOT_HTTP = 'sent a status or a header that is not valid HTTP'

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

/** Header lines as text. undici leaves the spaces after a value on it, though they are no part of it (RFC 9110 §5.5). */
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

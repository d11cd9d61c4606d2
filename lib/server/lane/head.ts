import { Fields } from '../../http/fields.js'

// Each pattern accepts less than llhttp does, and only what it reads in the same way.
const REQUEST_LINE = /(?:GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS) \/[\x21\x22\x24-\x7e]* HTTP\/1\.1\r\n/y
const HEADER_BLOCK = /(?:[\w!#$%&'*+.^`|~-]+:[\t\x20-\x7e\x80-\xff]*\r\n){1,100}\r\n/y
const LENGTH = /^ ?(?:0|[1-9]\d{0,14})$/
/** These bear on where a request ends, or on what follows it. */
const DOUBTFUL = new Set(['content-length', 'transfer-encoding', 'connection', 'proxy-connection', 'upgrade', 'expect'])
const LONGEST_HEAD = 16 * 1024
export const VERSION_AND_LINE_END = ' HTTP/1.1\r\n'.length

/** The header lines of a request whose length is beyond doubt. */
export interface HeaderBlock {
  /** As it came, with the empty line. */
  text: string
  headers: Fields
  bodyLength: number
}

/** Where the request line at `start` ends; -1 unless it is complete and strictly well-formed. */
export function requestLineEnd(text: string, start: number): number {
  REQUEST_LINE.lastIndex = start
  return REQUEST_LINE.test(text) && REQUEST_LINE.lastIndex - start < LONGEST_HEAD ? REQUEST_LINE.lastIndex : -1
}

/**
 * The header block at `start`; `undefined` unless it is complete, strictly well-formed, and leaves no doubt about where
 * the request ends or what follows it. Clients repeat themselves, so the same text gives the `previous` block again.
 */
export function readHeaderBlock(
  text: string,
  start: number,
  previous: HeaderBlock | undefined,
): HeaderBlock | undefined {
  if (previous !== undefined && text.slice(start, start + previous.text.length) === previous.text) return previous
  HEADER_BLOCK.lastIndex = start
  if (!HEADER_BLOCK.test(text) || HEADER_BLOCK.lastIndex - start > LONGEST_HEAD) return undefined
  const end = HEADER_BLOCK.lastIndex

  const lines: string[] = []
  const names: string[] = []
  let bodyLength: number | undefined
  for (let at = start; at < end - 2; ) {
    const colon = text.indexOf(':', at)
    const lineEnd = text.indexOf('\r', colon)
    const name = text.slice(at, colon)
    const repeated = name === previous?.headers.lines[lines.length]
    const lowerName = repeated ? (previous.headers.names[names.length] as string) : name.toLowerCase()
    const value = trimmed(text, colon + 1, lineEnd)
    if (DOUBTFUL.has(lowerName)) {
      const spelled = text.slice(colon + 1, lineEnd)
      if (lowerName === 'content-length' && bodyLength === undefined && LENGTH.test(spelled)) bodyLength = Number(value)
      else if (lowerName !== 'connection' || (value !== 'keep-alive' && value !== 'Keep-Alive')) return undefined
    }
    lines.push(name, value)
    names.push(lowerName)
    at = lineEnd + 2
  }
  return { text: text.slice(start, end), headers: new Fields(lines, names), bodyLength: bodyLength ?? 0 }
}

function trimmed(text: string, start: number, end: number): string {
  // The block has been checked: nothing below a space is left in it but tabs.
  while (start < end && text.charCodeAt(start) <= 0x20) start++
  while (end > start && text.charCodeAt(end - 1) <= 0x20) end--
  return text.slice(start, end)
}

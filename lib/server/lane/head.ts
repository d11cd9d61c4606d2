import { Fields } from '../../http/fields.js'

// Each pattern accepts less than llhttp does, and only what it reads in the same way.
const REQUEST_LINE = /(?:GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS) \/[\x21\x22\x24-\x7e]* HTTP\/1\.1\r\n/y
const HEADER_BLOCK = /^(?:[\w!#$%&'*+.^`|~-]+:[\t\x20-\x7e\x80-\xff]*\r\n){1,100}\r\n$/
const LENGTH = /^(?:0|[1-9]\d{0,14})$/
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
  const end = text.indexOf('\r\n\r\n', start) + 4
  if (end < start || end - start > LONGEST_HEAD) return undefined
  const block = text.slice(start, end)
  if (!HEADER_BLOCK.test(block)) return undefined

  const lines: string[] = []
  const names: string[] = []
  let length: string | undefined
  for (let at = start; at < end - 2; ) {
    const colon = text.indexOf(':', at)
    const lineEnd = text.indexOf('\r', colon)
    const name = text.slice(at, colon)
    const lowerName = name.toLowerCase()
    const value = trimmed(text, colon + 1, lineEnd)
    switch (lowerName) {
      case 'transfer-encoding':
      case 'upgrade':
      case 'expect':
      case 'proxy-connection':
        return undefined
      case 'connection':
        if (value !== 'keep-alive' && value !== 'Keep-Alive') return undefined
        break
      case 'content-length':
        if (
          length !== undefined ||
          !LENGTH.test(value) ||
          lineEnd - colon > value.length + 2 ||
          !text.endsWith(value, lineEnd)
        )
          return undefined
        length = value
    }
    lines.push(name, value)
    names.push(lowerName)
    at = lineEnd + 2
  }
  return { text: block, headers: new Fields(lines, names), bodyLength: Number(length ?? 0) }
}

function trimmed(text: string, start: number, end: number): string {
  // The block has been checked: nothing below a space is left in it but tabs.
  while (start < end && text.charCodeAt(start) <= 0x20) start++
  while (end > start && text.charCodeAt(end - 1) <= 0x20) end--
  return text.slice(start, end)
}

// Writes the head of an HTTP/1.1 message as latin1 text.
import { STATUS_CODES } from 'node:http'

/** Header lines as HTTP/1 writes them, in latin1 text. `lines` is name, value, name, value. */
export function formatLines(lines: readonly string[]): string {
  let text = ''
  for (let at = 0; at < lines.length; at += 2) text += `${lines[at]}: ${lines[at + 1]}\r\n`
  return text
}

/** A whole HTTP/1 head, with its empty line. */
export function formatHead(firstLine: string, lines: readonly string[]): string {
  return `${firstLine}\r\n${formatLines(lines)}\r\n`
}

const statusLines: string[] = []

/** The first line of a response, with its line end. */
export function statusLine(status: number): string {
  statusLines[status] ??= `HTTP/1.1 ${status} ${STATUS_CODES[status] ?? 'unknown'}\r\n`
  return statusLines[status]
}

/** False if a name or a value holds a control character, which could end its line early. */
export function isSendable(text: string): boolean {
  return !/[^\t\x20-\x7e\x80-\xff]/.test(text)
}

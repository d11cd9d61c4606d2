/** An HTTP/1 head, as latin1 text. `headers` is name, value, name, value. */
export function formatHead(firstLine: string, headers: readonly string[]): string {
  return `${firstLine}\r\n${headers.map((text, at) => (at % 2 === 0 ? `${text}: ` : `${text}\r\n`)).join('')}\r\n`
}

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

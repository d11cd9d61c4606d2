import { type Listing, looksLikeUrl } from './listing.js'

const LINE = /([^\r\n]*)(?:\r\n?|\n|$)/g
const COMMENT = /^(?:#|\/\/\s)/
/** How far down the titles and the first rows of a table are looked for. */
const HEAD_LINES = 20

interface Line {
  number: number
  text: string
}

/** Reads a list with a URL on each line: bare, or in a column of a table that a spreadsheet saved. */
export function readUrlList(text: string, listing: Listing): void {
  const head: string[] = []
  for (const line of linesOf(text)) if (head.push(line.text) === HEAD_LINES) break
  const separator = findSeparator(head)

  let titlesLeft = HEAD_LINES
  for (const line of linesOf(text)) {
    const cells = cellsOf(line.text, separator)
    const url = cells.find(looksLikeUrl)
    if (url !== undefined) {
      titlesLeft = 0
      listing.addUrl(url.split(/\s#/, 1)[0]?.trim() ?? url, line.number)
    } else if (titlesLeft-- <= 0 || cells.some((cell) => /^\S+\/\S*$/.test(cell.slice(0, 300)))) {
      listing.skip(line.number, 'it holds neither an http or https URL nor a path that starts with "/"')
    }
  }
}

/** Those that say something. Files that were joined hold byte-order marks, and DOS ends a file with Ctrl-Z. */
function* linesOf(text: string): Generator<Line> {
  let number = 0
  for (const [, found = ''] of text.matchAll(LINE)) {
    number++
    const line = found
      .replaceAll('\x1a', '')
      .replace(/[\u200b\ufeff]/g, '')
      .trim()
    if (/[^\s,;"]/.test(line) && !COMMENT.test(line)) yield { number, text: line }
  }
}

/** A URL may hold commas and semicolons, so one of those separates cells only if the file shows that it does. */
function findSeparator(lines: string[]): string {
  const shown = [',', ';', '|'].find((separator) => {
    const table = lines.map((line) => cellsOf(line, separator))
    const firstRow = table.findIndex((cells) => cells.some(looksLikeUrl))
    const [first, titles] = [table[firstRow] ?? [], table[firstRow - 1]]
    if (first.length < 2) return false
    const startsBare = looksLikeUrl(lines[firstRow] ?? '')
    return !startsBare || titles?.length === first.length || lines.every((line) => line.endsWith(separator))
  })
  return lines.some((line) => line.includes('\t')) ? '\t' : (shown ?? '\t')
}

/** RFC 4180, within one line. */
function cellsOf(line: string, separator: string): string[] {
  const cells = ['']
  for (const [index, part] of line.split('"').entries()) {
    const [rest, ...further] = index % 2 === 1 ? [part] : part.split(separator, 1000)
    cells[cells.length - 1] += rest ?? ''
    cells.push(...further)
  }
  return cells.map((cell) => cell.trim())
}

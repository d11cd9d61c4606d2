// Parses a list of URLs, either plain text or a table that a spreadsheet exported.
import { looksLikeUrl, type UrlSink } from './url-sink.js'

const LINE = /([^\r\n]*)(?:\r\n?|\n|$)/g
const COMMENT = /^(?:#|\/\/\s)/
const QUOTED = / *"([^"]*(?:""[^"]*){0,1000})"/y
/**
 * Matches a relative path or a bare host. Such a cell was meant as a URL, so it is reported and not taken for a title.
 */
const ALMOST_A_URL = /^\S+\/\S*$|^[\p{L}\d-]+(?:\.[\p{L}\d-]+)*\.\p{L}{2,}$/u
const MAX_CELLS = 1000
/** How many lines at the top are searched for the titles and the first rows of a table. */
const HEAD_LINES = 20

interface Line {
  number: number
  text: string
}

/** Reads a list with a URL on each line: bare, or in a column of a table that a spreadsheet saved. */
export function readUrlList(text: string, sink: UrlSink): void {
  const head: string[] = []
  for (const line of linesOf(text)) if (head.push(line.text) === HEAD_LINES) break
  const separator = findSeparator(head)

  let titlesLeft = HEAD_LINES
  for (const line of linesOf(text)) {
    const cells = cellsOf(line.text, separator)
    const url = cells.find(looksLikeUrl)
    if (url !== undefined) {
      titlesLeft = 0
      sink.addUrl(url.split(/\s#/, 1)[0]?.trim() ?? url, line.number)
    } else if (titlesLeft-- <= 0 || cells.some((cell) => ALMOST_A_URL.test(cell.slice(0, 300)))) {
      sink.skip(line.number, 'it holds neither an http or https URL nor a path that starts with "/"')
    }
  }
}

/**
 * Yields the lines that are not blank or comments. It removes byte-order marks, which concatenated files contain, and
 * the Ctrl-Z that ends a DOS file.
 */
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

/** A URL may contain commas and semicolons, so they count as separators only if the first lines look like a table. */
function findSeparator(lines: string[]): string {
  const shown = ['\t', ',', ';', '|'].find((separator) => {
    const table = lines.map((line) => cellsOf(line, separator))
    const firstRow = table.findIndex((cells) => cells.some(looksLikeUrl))
    const [first, titles] = [table[firstRow] ?? [], table[firstRow - 1]]
    if (first.length < 2) return false
    if (separator === '\t') return true
    const startsBare = looksLikeUrl(lines[firstRow] ?? '')
    return !startsBare || titles?.length === first.length || lines.every((line) => line.endsWith(separator))
  })
  return shown ?? '\t'
}

/**
 * Splits one line as RFC 4180 says. A quote counts only at the start of a cell, because a query string may contain one.
 */
function cellsOf(line: string, separator: string): string[] {
  const cells: string[] = []
  for (let start = 0; start <= line.length && cells.length < MAX_CELLS; ) {
    QUOTED.lastIndex = start
    const [whole = '', quoted] = QUOTED.exec(line) ?? []
    const next = line.indexOf(separator, start + whole.length)
    const end = next === -1 ? line.length : next
    cells.push((quoted?.replaceAll('""', '"') ?? line.slice(start, end)).trim())
    start = end + 1
  }
  return cells
}

import { splitList } from './list.js'

/** Bytes from `start` up to, but without, `end`. */
export interface ByteRange {
  start: number
  end: number
}

const MOST_RANGES = 16

/**
 * RFC 9110 §14.1.2. No ranges means 416; `undefined` means that the whole body is the answer.
 * Written here since range-parser takes "1x-2y" for a range, and refuses a suffix longer than the body.
 */
export function parseRanges(value: string, length: number): ByteRange[] | undefined {
  if (!/^bytes=/i.test(value) || length === 0) return undefined
  const specs = splitList(value.slice('bytes='.length))
  if (specs.length === 0 || specs.length > MOST_RANGES) return undefined
  const ranges: ByteRange[] = []
  for (const spec of specs) {
    const [, first, last] = /^(\d*)-(\d*)$/.exec(spec) ?? []
    if (!first && !last) return undefined
    if (first && last && Number(last) < Number(first)) return undefined
    const start = first ? Number(first) : Math.max(0, length - Number(last))
    const end = first && last ? Math.min(Number(last) + 1, length) : length
    if (start < end) ranges.push({ start, end })
  }
  // Overlapping ranges must not make the answer larger than the body.
  return ranges.reduce((sum, { start, end }) => sum + end - start, 0) > length ? undefined : ranges
}

export function contentRange({ start, end }: ByteRange, length: number): string {
  return `bytes ${start}-${end - 1}/${length}`
}

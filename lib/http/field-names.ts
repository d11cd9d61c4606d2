// Header names in lower case. Few distinct names exist, so each is converted once and its string is then shared.

const TABLE_SIZE = 4096
const MOST_NAMES = TABLE_SIZE / 4
const MOST_PROBES = 4
const LONGEST_SHARED = 64

export interface FieldName {
  /** As it was spelled. */
  readonly text: string
  readonly lower: string
}

/** V8 keeps one copy of each property name, and can then compare two of them by address. */
const interned = (text: string) => Object.keys({ [text]: true })[0] as string

const byText = new Map<string, string>()

export function lowerCaseName(text: string): string {
  const known = byText.get(text)
  if (known !== undefined) return known
  if (text.length > LONGEST_SHARED) return text.toLowerCase()
  if (byText.size >= MOST_NAMES) byText.clear()
  const lower = interned(text.toLowerCase())
  byText.set(interned(text), lower)
  return lower
}

const byHash: (FieldName | undefined)[] = Array.from({ length: TABLE_SIZE })
let namesInTable = 0

/** Adds one byte of a name to its hash, which starts at 0. */
export const hashStep = (hash: number, byte: number): number => (Math.imul(hash, 31) + byte) | 0

/** The name that lies between two offsets, without making a string of it if it has been seen before. */
export function nameAt(bytes: Buffer, start: number, end: number, hash: number): FieldName {
  for (let probe = 0; probe < MOST_PROBES; probe++) {
    const place = (hash + probe) & (TABLE_SIZE - 1)
    const known = byHash[place]
    if (known === undefined) return addName(bytes.toString('latin1', start, end), place)
    if (isSpelled(known.text, bytes, start, end)) return known
  }
  return addName(bytes.toString('latin1', start, end), hash & (TABLE_SIZE - 1))
}

function isSpelled(text: string, bytes: Buffer, start: number, end: number): boolean {
  if (text.length !== end - start) return false
  for (let at = 0; at < text.length; at++) if (text.charCodeAt(at) !== bytes[start + at]) return false
  return true
}

function addName(text: string, place: number): FieldName {
  if (text.length > LONGEST_SHARED) return { text, lower: text.toLowerCase() }
  if (++namesInTable > MOST_NAMES) {
    byHash.fill(undefined)
    namesInTable = 1
  }
  const name = { text: interned(text), lower: lowerCaseName(text) }
  byHash[place] = name
  return name
}

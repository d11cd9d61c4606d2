// Header names in lower case. Few distinct names exist, so each is converted once and its string is then shared.
import { interned } from '../util/own-copy.js'

const MOST_NAMES = 256
const LONGEST_SHARED = 63

export interface FieldName {
  /** As it was spelled. */
  readonly text: string
  readonly lower: string
}

const byText = new Map<string, string>()

export function lowerCaseName(text: string): string {
  const known = byText.get(text)
  if (known !== undefined) return known
  if (text.length > LONGEST_SHARED) return text.toLowerCase()
  if (byText.size >= 4 * MOST_NAMES) byText.clear()
  const lower = interned(text.toLowerCase())
  byText.set(interned(text), lower)
  return lower
}

// This hash table finds a name from its bytes, four at a time. Each place holds a name, and its bytes with the colon.
const PLACE_BITS = 10
const WORDS_IN_A_PLACE = (LONGEST_SHARED + 1) / 4
const MOST_PROBES = 4
const names: (FieldName | undefined)[] = Array.from({ length: 1 << PLACE_BITS })
const words = new Int32Array(WORDS_IN_A_PLACE << PLACE_BITS)
let namesInTable = 0

/**
 * The name that starts at `start` and is followed by a colon, if `learnName` has been given those very bytes.
 * It makes no string, and looks at no byte from `end` on.
 */
export function findName(view: DataView, start: number, end: number): FieldName | undefined {
  let hash = 0
  for (let count = 0; count < WORDS_IN_A_PLACE && start + count * 4 + 4 <= end; count++) {
    const word = view.getInt32(start + count * 4, true)
    // A byte of `zeros` is 0 where the word has a colon. The lowest set bit of `colons` marks the first such byte.
    const zeros = word ^ 0x3a3a3a3a
    const colons = (zeros - 0x01010101) & ~zeros & 0x80808080
    if (colons === 0) {
      hash = mix(hash, word)
      continue
    }
    const last = word & (colons ^ (colons - 1))
    const home = mix(hash, last) >>> (32 - PLACE_BITS)
    for (let probe = 0; probe < MOST_PROBES; probe++) {
      const place = home ^ probe
      const first = place * WORDS_IN_A_PLACE
      if (words[first + count] !== last) continue
      let equal = 0
      while (equal < count && words[first + equal] === view.getInt32(start + equal * 4, true)) equal++
      if (equal === count) return names[place]
    }
    return undefined
  }
  return undefined
}

/** Adds a name to the table that `findName` searches. `text` must be a token. */
export function learnName(text: string): FieldName {
  if (text.length > LONGEST_SHARED) return { text, lower: text.toLowerCase() }
  const spelled = new Int32Array(WORDS_IN_A_PLACE)
  for (let at = 0; at <= text.length; at++) {
    const byte = at < text.length ? text.charCodeAt(at) : 0x3a
    spelled[at >> 2] = (spelled[at >> 2] as number) | (byte << ((at & 3) * 8))
  }
  const home = spelled.subarray(0, (text.length >> 2) + 1).reduce(mix, 0) >>> (32 - PLACE_BITS)
  if (++namesInTable > MOST_NAMES) {
    names.fill(undefined)
    words.fill(0)
    namesInTable = 1
  }
  let probe = 0
  while (probe < MOST_PROBES - 1 && names[home ^ probe] !== undefined && names[home ^ probe]?.text !== text) probe++
  const name = { text: interned(text), lower: lowerCaseName(text) }
  names[home ^ probe] = name
  words.set(spelled, (home ^ probe) * WORDS_IN_A_PLACE)
  return name
}

const mix = (hash: number, word: number) => Math.imul((hash << 5) ^ (hash >>> 27) ^ word, 0x9e3779b1)

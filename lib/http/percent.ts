// Percent-encoding and case folding, for text that came off the wire as latin1.

const TAIL = '%[89ab][\\da-f]'
/** The escapes of one well-formed character (RFC 3629 §4). */
const CHARACTER = [
  '%[0-7][\\da-f]',
  `%(?:c[2-9a-f]|d[\\da-f])${TAIL}`,
  `(?:%e0%[ab][\\da-f]|%ed%[89][\\da-f]|%e[1-9abcef]${TAIL})${TAIL}`,
  `(?:%f0%[9ab][\\da-f]|%f4%8[\\da-f]|%f[1-3]${TAIL})${TAIL}${TAIL}`,
].join('|')
/** Matches a run of escaped characters, or one escaped byte that is not UTF-8. The bound keeps the stack small. */
const ESCAPES = new RegExp(`((?:${CHARACTER}){1,256})|%[\\da-f]{2}`, 'gi')
const HIGH_BYTES = /[\x80-\xff]+/g
const MAY_HAVE_CASE = /[A-Z\x80-\uffff]/

export const needsDecoding = (wireText: string): boolean => /[%\x80-\xff]/.test(wireText)

/** Percent-encodes every byte of latin1 text that is not ASCII. */
export function escapeHighBytes(wireText: string): string {
  return wireText.replace(HIGH_BYTES, (bytes) => {
    let escaped = ''
    for (let at = 0; at < bytes.length; at++) escaped += `%${bytes.charCodeAt(at).toString(16)}`
    return escaped.toUpperCase()
  })
}

/**
 * Percent-decodes text as it came off the wire (latin1). Never throws: bytes that are not UTF-8 stay escaped, in upper
 * case, and so do the characters that the global expression `keep` matches.
 */
export function percentDecode(wireText: string, keep?: RegExp): string {
  if (!needsDecoding(wireText)) return wireText
  return escapeHighBytes(wireText).replace(ESCAPES, (escapes, characters: string | undefined) => {
    if (characters === undefined) return escapes.toUpperCase()
    const text = decodeURIComponent(characters)
    return keep ? text.replace(keep, encodeURIComponent) : text
  })
}

/** Spells text that a person typed as it would come off the wire: UTF-8 bytes, read as latin1. */
export function toWireText(text: string): string {
  return Buffer.from(text, 'utf8').toString('latin1')
}

/** Converts to lower case without regard to context, so that a folded prefix is a prefix of the folded text. */
export function foldCase(text: string): string {
  return MAY_HAVE_CASE.test(text) ? text.toLowerCase().replaceAll('ς', 'σ') : text
}

// Copies buffers and strings that are to be kept for long, so that they hold no other memory.

/** A buffer that keeps no larger one alive. */
export function ownCopy(bytes: Buffer): Buffer {
  if (bytes.byteLength === bytes.buffer.byteLength) return bytes
  const copy = Buffer.allocUnsafeSlow(bytes.length)
  bytes.copy(copy)
  return copy
}

/**
 * A copy that keeps no larger string alive, as a slice or a concatenation would. V8 makes those only from 13 characters
 * on. The result of `join` is one flat run of characters, which is also the quickest kind to compare.
 */
export function ownText(text: string): string {
  return text.length < 13 ? text : [text[0], text.slice(1)].join('')
}

/** The one copy of a string that V8 keeps for property names. It can compare two of those by address alone. */
export function interned(text: string): string {
  return Object.keys({ [text]: true })[0] as string
}

// Copies of buffers and strings, for keeping.

/** A buffer that keeps no larger one alive. */
export function ownCopy(bytes: Buffer): Buffer {
  if (bytes.byteLength === bytes.buffer.byteLength) return bytes
  const copy = Buffer.allocUnsafeSlow(bytes.length)
  bytes.copy(copy)
  return copy
}

/** A string that keeps no larger one alive, as V8's slices and concatenations do. Slicing makes V8 copy the whole. */
export function ownText(text: string): string {
  return text.length < 13 ? text : ` ${text}`.slice(1)
}

/** The one copy of a string that V8 keeps for property names. It can compare two of those by address alone. */
export function interned(text: string): string {
  return Object.keys({ [text]: true })[0] as string
}

// Converts between bytes and latin1 text, in which each character is one byte.

/** Node.js does not document these. `toString` and `write` call them, after looking up the encoding by its name. */
interface Latin1Buffer extends Buffer {
  latin1Slice(start: number, end: number): string
  latin1Write(text: string, offset: number, length: number): number
}

const HAS_LATIN1_METHODS = 'latin1Slice' in Buffer.prototype && 'latin1Write' in Buffer.prototype

export function readLatin1(bytes: Buffer, start: number, end: number): string {
  return HAS_LATIN1_METHODS ? (bytes as Latin1Buffer).latin1Slice(start, end) : bytes.toString('latin1', start, end)
}

/** The text must fit. Returns the offset after it. */
export function writeLatin1(bytes: Buffer, offset: number, text: string): number {
  if (HAS_LATIN1_METHODS) (bytes as Latin1Buffer).latin1Write(text, offset, text.length)
  else bytes.write(text, offset, 'latin1')
  return offset + text.length
}

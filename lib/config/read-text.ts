// Reads files with a size limit, and decodes text in the encodings that editors save.
import { isUtf8 } from 'node:buffer'
import { closeSync, openSync, readSync } from 'node:fs'

const READ_ERRORS: Record<string, string> = {
  ENOENT: 'there is no such file',
  EISDIR: 'this is a folder, not a file',
  EACCES: 'this user is not allowed to read it',
}

export function describeReadError(error: unknown): string {
  const { code = '', message } = error as NodeJS.ErrnoException
  return READ_ERRORS[code] ?? message
}

/** Reads a file or pipe. It stops and returns undefined as soon as there are more than `limit` bytes. */
export function readUpTo(path: string, limit: number): Buffer | undefined {
  const descriptor = openSync(path, 'r')
  try {
    const buffer = Buffer.allocUnsafe(limit + 1)
    for (let length = 0; length <= limit; ) {
      const read = readSync(descriptor, buffer, length, buffer.length - length, null)
      if (read === 0) return buffer.subarray(0, length)
      length += read
    }
    return undefined
  } finally {
    closeSync(descriptor)
  }
}

/**
 * Decodes UTF-8 or UTF-16, with or without a byte-order mark, and falls back to Windows-1252. Anything that cannot be
 * decoded with confidence becomes U+FFFD.
 */
export function decodeText(bytes: Buffer): string {
  const [first, second] = bytes
  // A file starts with an ASCII character, so a zero byte there reveals UTF-16 even without a byte-order mark.
  if ((first === 0xff && second === 0xfe) || second === 0) return new TextDecoder('utf-16le').decode(bytes)
  if ((first === 0xfe && second === 0xff) || first === 0) return new TextDecoder('utf-16be').decode(bytes)
  if (isUtf8(bytes) || (first === 0xef && second === 0xbb)) return new TextDecoder().decode(bytes)
  // Western European words rarely have three accented letters in a row, so such a run suggests another code page.
  return decodeCodePage(bytes, 'windows-1252').replace(/\P{ASCII}{3,}/gu, '\ufffd')
}

/** Throws if the name is not that of an encoding. */
export function decodeCodePage(bytes: Buffer, name: string): string {
  // Node.js 20 decodes Windows-1252 as Latin-1 unless `stream` is set.
  return new TextDecoder(name).decode(bytes, { stream: true })
}

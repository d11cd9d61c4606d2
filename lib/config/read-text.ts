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

/** The bytes of a file or pipe, or undefined if there are more than `limit`. Never reads beyond that. */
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
 * Text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, or else Windows-1252.
 * What cannot be read with confidence becomes U+FFFD.
 */
export function decodeText(bytes: Buffer): string {
  const [first, second] = bytes
  // Without a mark, UTF-16 shows in the zero byte of its first character, which is ASCII.
  if ((first === 0xff && second === 0xfe) || second === 0) return new TextDecoder('utf-16le').decode(bytes)
  if ((first === 0xfe && second === 0xff) || first === 0) return new TextDecoder('utf-16be').decode(bytes)
  if (isUtf8(bytes) || (first === 0xef && second === 0xbb)) return new TextDecoder().decode(bytes)
  // Western words have few accents in a row. A longer run is some other code page.
  return decodeCodePage(bytes, 'windows-1252').replace(/\P{ASCII}{3,}/gu, '\ufffd')
}

/** Throws if the name is not that of an encoding. */
export function decodeCodePage(bytes: Buffer, name: string): string {
  // Unless it streams, Node.js 20 decodes Windows-1252 as Latin-1.
  return new TextDecoder(name).decode(bytes, { stream: true })
}

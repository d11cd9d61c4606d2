// Keeps the keys of maps short.
import { createHash } from 'node:crypto'

const LONGEST_KEY = 2048

/** V8 hashes a very long string by its length alone, so a map of long keys would slow to a crawl. */
export function shortened(key: string): string {
  return key.length <= LONGEST_KEY ? key : `#${createHash('sha256').update(key).digest('base64url')}`
}

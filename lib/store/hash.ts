// The hash of keys and tags in memory. It is never stored.
import { randomInt } from 'node:crypto'

/** It differs in each process, so that nobody can choose URLs that all have the same hash. */
const SEED = randomInt(2 ** 32) | 0

/** A signed 32-bit number whose bits are all well mixed. */
export function hashOf(text: string): number {
  let hash = SEED
  for (let at = 0; at < text.length; at++) {
    hash = Math.imul(hash ^ text.charCodeAt(at), 0x9e3779b1)
    hash ^= hash >>> 15
  }
  hash = Math.imul(hash, 0x85ebca6b)
  return hash ^ (hash >>> 13)
}

import { createHash } from 'node:crypto'
import type { Purge, Purgeable } from '../../policy/purge.js'
import type { TierUsage } from '../backing.js'

/** Where one variant of one key lies. Both parts are short, and hold no value of a request. */
export interface Address {
  key: string
  variant: string
}

export interface EncodedEntry extends Address {
  bytes: Buffer
  endsAt: number
  /** For a shelf that can find what a purge names. */
  subject: Purgeable
}

export interface StoredVariants {
  /** When each variant of the key ends. */
  ends: Record<string, number>
  /** Those of the variant that was asked for. */
  bytes: Buffer | undefined
}

/**
 * A place for encoded entries, which knows nothing of what they mean. It keeps at most `MOST_VARIANTS` of a key, and
 * frees each some time after it ends. Changes to a key take effect in the order of the calls. Any call may fail or hang.
 */
export interface StorageBackend {
  get(address: Address): Promise<StoredVariants>
  put(encoded: EncodedEntry, now: number): Promise<void>
  /** Puts off the end of a variant, if it is there. */
  prolong(address: Address, endsAt: number, now: number): Promise<void>
  remove(address: Address, now: number): Promise<void>
  /** Frees what a purge has hidden, and counts it. */
  reclaim?(purge: Purge): Promise<number>
  usage?(): TierUsage
}

export const digestOf = (text: string): string => createHash('sha256').update(text).digest('base64url')

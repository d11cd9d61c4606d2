import type { Coding } from '../http/coding.js'
import type { EsiPart } from '../http/esi.js'
import type { BrowserLifetime } from '../policy/client-headers.js'
import type { Purgeable } from '../policy/purge.js'
import type { Terms } from '../policy/terms.js'
import type { Variant } from '../policy/variant.js'

/** All of an entry that is known once the response's headers have come. */
export interface EntryHead extends Variant, Purgeable {
  readonly key: string
  /** Of the rule that stored it. */
  readonly fingerprint: string
  readonly status: number
  readonly terms: Terms
  /** When the origin was asked for it, or last confirmed it. Of two entries, the later one wins. */
  readonly fetchedAt: number
  /** Milliseconds without a request after which it is dropped. */
  readonly idle: number | undefined
  /** The origin's headers, less the personal ones. A 304 is merged into these. */
  readonly originHeaders: readonly string[]
  /** Ready for clients, but for what depends on the form or the moment: ETag, coding, length, digests and `Age`. */
  readonly headers: readonly string[]
  /** Digest headers, true only of the bytes as they came. */
  readonly digests: readonly string[]
  readonly browserLifetime: BrowserLifetime | undefined
  /** What `If-Modified-Since` is compared with. */
  readonly modifiedAt: number
}

/** A complete body. It always has `gzip` or `identity`, and only one with `gzip` is ever recoded. */
export interface StoredBody {
  /** The origin's, or computed. Forms other than `taggedForm` carry it weakened. */
  readonly etag: string
  readonly taggedForm: Coding
  /** The form that the origin sent. A body that Larder may not decode counts as `identity`. */
  readonly cameAs: Coding
  /** Of the `identity` form. */
  readonly length: number
  readonly identity: Buffer | undefined
  readonly gzip: Buffer | undefined
  readonly br: Buffer | undefined
  /** The page's parts, as ranges of the `identity` form, if it holds ESI markup. */
  readonly fragments: readonly EsiPart[] | undefined
}

/** A stored response: plain data that never changes. */
export interface Entry extends EntryHead {
  readonly body: StoredBody
}

/** Of one key, in any tier. */
export const MOST_VARIANTS = 64

// What V8 and the allocator spend beside the payload; bench/storage.js checks these against the process's memory.
const ENTRY_OVERHEAD = 950
const STRING_OVERHEAD = 32
const REFERENCE = 8
const BUFFER_OVERHEAD = 320
const TAG_OVERHEAD = 64
const FRAGMENT_OVERHEAD = 64

/** The bytes that holding an entry in memory costs, indexes included. */
export function sizeOf(entry: Entry): number {
  const { body } = entry
  // The target is held twice, as written and folded, and may need two bytes a character.
  let size = ENTRY_OVERHEAD + entry.key.length + entry.host.length + entry.target.length * 3 + entry.signature.length
  // Names, which come first in each pair, are mostly shared with other entries.
  for (const [at, text] of entry.originHeaders.entries())
    size += at % 2 === 0 && text.length < 64 ? REFERENCE + text.length / 2 : STRING_OVERHEAD + text.length
  // Most ready headers are the origin's own strings.
  for (const text of entry.headers) size += REFERENCE + (text.length < 64 ? 0 : text.length)
  for (const text of entry.vary) size += STRING_OVERHEAD + text.length
  for (const tag of entry.tags) size += TAG_OVERHEAD + tag.length
  for (const form of [body.identity, body.gzip, body.br]) if (form) size += BUFFER_OVERHEAD + form.length
  for (const part of body.fragments ?? []) {
    size += FRAGMENT_OVERHEAD + ('src' in part ? part.src.length + (part.alt?.length ?? 0) : 0)
  }
  return Math.ceil(size)
}

/** A buffer that keeps no larger one alive. */
export function ownCopy(bytes: Buffer): Buffer {
  if (bytes.byteLength === bytes.buffer.byteLength) return bytes
  const copy = Buffer.allocUnsafeSlow(bytes.length)
  bytes.copy(copy)
  return copy
}

/** A string that keeps no larger one alive, as V8's slices do. */
export function ownText(text: string): string {
  return text.length < 13 ? text : Buffer.from(text).toString()
}

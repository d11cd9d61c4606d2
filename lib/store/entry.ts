import type { Coding } from '../http/coding.js'
import type { EsiPart } from '../http/esi.js'
import type { BrowserLifetime } from '../policy/client-headers.js'
import type { Purgeable } from '../policy/purge.js'
import type { ReusePolicy } from '../policy/reuse.js'
import type { Variant } from '../policy/variant.js'

/** All of an entry that is known once the response's headers have come. */
export interface EntryHead extends Variant, Purgeable {
  readonly key: string
  /** Of the rule that stored it. */
  readonly fingerprint: string
  readonly status: number
  readonly reuse: ReusePolicy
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

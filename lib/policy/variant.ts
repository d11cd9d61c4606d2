// Matches requests to the variants of a key, by the headers that `Vary` names.
import type { Fields } from '../http/fields.js'
import { splitList } from '../http/list.js'
import { shortened } from '../util/shortened.js'
import { forwardedValue, type Lookup } from './plan.js'

/** Which requests for a key a response suits (RFC 9111 §4.1). */
export interface Variant {
  /** Sorted lower-case names from `Vary`. Never `Accept-Encoding`, which Larder negotiates itself. */
  readonly vary: readonly string[]
  /** The values of those headers in the request that fetched the response. */
  readonly signature: string
  /** A negotiated coding that Larder may not decode. Only clients that accept it can be served. */
  readonly requiredCoding: string | undefined
}

const NONE: readonly string[] = []
/** These headers are not lists, so their values are not normalised: a space beside a comma may matter. */
const OPAQUE = new Set(['cookie', 'authorization', 'user-agent', 'referer', 'origin'])

/** Origins also write "Accept Cookie" and "Accept; Cookie". Read as one name, that would separate no variants. */
export function varyNames(response: Fields): readonly string[] {
  const words =
    response
      .get('vary')
      ?.toLowerCase()
      .split(/[,; \t"]/) ?? NONE
  const names = words.filter((name) => name !== '' && name !== 'accept-encoding')
  return names.length === 0 ? NONE : [...new Set(names)].sort()
}

export function signatureOf(lookup: Lookup, vary: readonly string[]): string {
  if (vary.length === 0) return ''
  return shortened(JSON.stringify(vary.map((name) => normalise(name, forwardedValue(lookup, name)))))
}

function normalise(name: string, value: string | undefined): string | undefined {
  if (value === undefined || OPAQUE.has(name)) return value
  return splitList(name === 'accept-language' ? value.toLowerCase() : value).join(',')
}

const sameNames = (a: readonly string[], b: readonly string[]): boolean =>
  a === b || (a.length === b.length && a.every((name, at) => name === b[at]))

export function isSameVariant(a: Variant, b: Variant): boolean {
  return a.signature === b.signature && a.requiredCoding === b.requiredCoding && sameNames(a.vary, b.vary)
}

/** Matches one request against the variants of its key, reading its headers once for each distinct `Vary`. */
export class VariantMatcher {
  readonly key: string
  readonly fingerprint: string
  readonly #lookup: Lookup
  #vary = NONE
  #signature = ''

  constructor(lookup: Lookup) {
    this.key = lookup.key
    this.fingerprint = lookup.rule.fingerprint
    this.#lookup = lookup
  }

  signature(vary: readonly string[]): string {
    if (!sameNames(vary, this.#vary)) {
      this.#vary = vary
      this.#signature = signatureOf(this.#lookup, vary)
    }
    return this.#signature
  }

  matches({ vary, signature, requiredCoding }: Variant): boolean {
    if (signature !== this.signature(vary)) return false
    return requiredCoding === undefined || this.#lookup.request.headers.summary.accepted.accepts(requiredCoding)
  }
}

import * as z from 'zod'
import type { Variant, VariantMatcher } from '../../policy/variant.js'
import type { Entry } from '../entry.js'
import type { Stamped } from '../format/entry-format.js'
import { parseJson } from '../format/json.js'
import { type Address, digestOf } from './backend.js'

// The names under which entries lie in every tier. They are a stored format, described in docs/storage.md.

const variantSchema = z.tuple([z.array(z.string()), z.string(), z.string().nullable()])

/** A key or a signature can hold a cookie or a credential, so only its digest leaves the process. */
const concealed = (text: string) => text && digestOf(text)

const variantName = ({ vary, signature, requiredCoding }: Variant) =>
  JSON.stringify([vary, concealed(signature), requiredCoding ?? null])
/** The name of the one variant of a response with no `Vary`. */
export const PLAIN = variantName({ vary: [], signature: '', requiredCoding: undefined })

/** Rules that differ do not displace each other's entries, as they would while a new config reaches a fleet. */
export const backendKey = ({ key, fingerprint }: { key: string; fingerprint: string }): string =>
  digestOf(`${fingerprint}\n${key}`)
export const addressOf = (entry: Entry): Address => ({ key: backendKey(entry), variant: variantName(entry) })

/** Whether the variant of that name may answer the request. */
export function suits(matcher: VariantMatcher, name: string): boolean {
  const [vary, , coding] = variantSchema.safeParse(parseJson(name)).data ?? []
  if (vary === undefined) return false
  const variant = { vary, signature: matcher.signature(vary), requiredCoding: coding ?? undefined }
  return variantName(variant) === name && matcher.matches(variant)
}

export const withDigests = (entry: Entry): Entry => ({
  ...entry,
  key: concealed(entry.key),
  signature: concealed(entry.signature),
})

/** A stored entry with the request's own key and signature, if its digests are of those. */
export function restored({ entry, stamp }: Stamped, matcher: VariantMatcher): Stamped | undefined {
  const own = { ...entry, key: matcher.key, signature: matcher.signature(entry.vary) }
  const isSame = entry.key === concealed(own.key) && entry.signature === concealed(own.signature)
  return isSame && own.fingerprint === matcher.fingerprint && matcher.matches(own) ? { entry: own, stamp } : undefined
}

// Parses, compares and computes ETags (RFC 9110 §8.8.3).
import { createHash } from 'node:crypto'

const COMPUTED_PREFIX = '"ld-'
// `splitList` would be wrong here, because a backslash in an ETag escapes nothing. Some origins leave the quotes off.
const ETAG = /(?:W\/)?"[^"]*"|[^\s,]+/g

export const isWeak = (etag: string): boolean => etag.startsWith('W/')
export const weaken = (etag: string): string => (isWeak(etag) ? etag : `W/${etag}`)
export const opaqueEtag = (etag: string): string => (isWeak(etag) ? etag.slice(2) : etag)

export function parseEtagList(value: string): string[] {
  return value.match(ETAG) ?? []
}

/** Weak comparison (RFC 9110 §8.8.3.2) against the value of `If-None-Match`. */
export function listMatches(list: string, etag: string | undefined): boolean {
  if (list === '*' || list === etag) return true
  if (etag === undefined) return false
  const opaque = opaqueEtag(etag)
  return parseEtagList(list).some((member) => opaqueEtag(member) === opaque)
}

/** A strong ETag that depends only on the bytes, so that every node computes the same one. */
export function computeEtag(body: Buffer): string {
  return `${COMPUTED_PREFIX}${createHash('sha256').update(body).digest('base64url').slice(0, 22)}"`
}

export function holdsComputedEtag(list: string | undefined): boolean {
  return list?.includes(COMPUTED_PREFIX) ?? false
}

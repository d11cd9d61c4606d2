import { createHash } from 'node:crypto'

const COMPUTED_PREFIX = '"ld-'
// Not splitList: a backslash in an entity tag escapes nothing. Some origins leave the quotes off.
const TAG = /(?:W\/)?"[^"]*"|[^\s,]+/g

export const isWeak = (tag: string): boolean => tag.startsWith('W/')
export const weaken = (tag: string): string => (isWeak(tag) ? tag : `W/${tag}`)
export const opaqueTag = (tag: string): string => (isWeak(tag) ? tag.slice(2) : tag)

export function parseTagList(value: string): string[] {
  return value.match(TAG) ?? []
}

/** Weak comparison (RFC 9110 §8.8.3.2) against the value of `If-None-Match`. */
export function listMatches(list: string, tag: string | undefined): boolean {
  if (list === '*' || list === tag) return true
  if (tag === undefined) return false
  const opaque = opaqueTag(tag)
  return parseTagList(list).some((member) => opaqueTag(member) === opaque)
}

/** A strong tag that depends on the bytes alone, so that every node gives the same. */
export function computeTag(body: Buffer): string {
  return `${COMPUTED_PREFIX}${createHash('sha256').update(body).digest('base64url').slice(0, 22)}"`
}

export function holdsComputedTag(list: string | undefined): boolean {
  return list?.includes(COMPUTED_PREFIX) ?? false
}

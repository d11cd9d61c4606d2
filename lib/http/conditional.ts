// Evaluates conditional requests (RFC 9110 §13).
import { parseHttpDate } from './date.js'
import { isWeak, listMatches, parseEtagList } from './etag.js'
import type { Fields } from './fields.js'

/** Request headers that ask for less than the whole representation. */
export const CONDITIONS_AND_RANGE: ReadonlySet<string> = new Set([
  'if-match',
  'if-unmodified-since',
  'if-none-match',
  'if-modified-since',
  'if-range',
  'range',
])

/** Headers that describe body bytes, and so have no place in a 304 (RFC 9110 §15.4.5). */
export const BODY_METADATA: ReadonlySet<string> = new Set([
  'content-type',
  'content-length',
  'content-encoding',
  'content-language',
  'content-md5',
  'content-digest',
  'trailer',
])

export interface Validators {
  status: number
  etag: string | undefined
  modifiedAt: number | undefined
}

/** RFC 9110 §13.2: conditions apply only if the response would be 2xx, and `If-None-Match` takes precedence. */
export function isNotModified(request: Fields, { status, etag, modifiedAt }: Validators, now: number): boolean {
  if (status >= 300) return false
  const tags = request.get('if-none-match')
  if (tags !== undefined) return listMatches(tags, etag)
  const since = parseHttpDate(request.get('if-modified-since'), now)
  return since !== undefined && modifiedAt !== undefined && modifiedAt <= since
}

/** RFC 9110 §13.1.1 and §13.1.4: whether the response shows that `If-Match`, or else `If-Unmodified-Since`, holds. */
export function meetsPrecondition(request: Fields, response: Fields, now: number): boolean {
  const tags = request.get('if-match')
  const etag = response.get('etag')
  if (tags !== undefined)
    return tags === '*' || (etag !== undefined && !isWeak(etag) && parseEtagList(tags).includes(etag))
  const since = parseHttpDate(request.get('if-unmodified-since'), now)
  const modifiedAt = parseHttpDate(response.get('last-modified'), now)
  return since === undefined || (modifiedAt !== undefined && modifiedAt <= since)
}

/** RFC 9110 §13.1.5: `If-Range` needs a strong validator. A date is strong if it is a second or more before `Date`. */
export function rangeStillApplies(request: Fields, response: Fields, now: number): boolean {
  const condition = request.get('if-range')
  if (condition === undefined) return true
  if (isWeak(condition)) return false
  if (condition === response.get('etag')) return true
  const modifiedAt = parseHttpDate(response.get('last-modified'), now)
  if (modifiedAt === undefined || modifiedAt !== parseHttpDate(condition, now)) return false
  return modifiedAt < (parseHttpDate(response.get('date'), now) ?? now)
}

// Reads what the origin's headers say about caching a response: its directives, lifetime and age.
import {
  type Directives,
  parseAge,
  parseCacheControl,
  parseSeconds,
  parseSurrogateControl,
  parseTargetedControl,
  withRefusalsOf,
} from '../http/cache-control.js'
import { parseHttpDate } from '../http/date.js'
import type { Fields } from '../http/fields.js'

/** When the request left, and when the response's headers came. */
export interface Timing {
  requestedAt: number
  receivedAt: number
}

/** What the origin itself said about caching a response. */
export interface ResponseDirectives {
  directives: Directives
  /** The lifetime in milliseconds, or `undefined` if the origin stated none. */
  lifetime: number | undefined
  /** When the response's age was 0. */
  bornAt: number
  date: number
}

/** The name by which `Surrogate-Control` can address Larder. */
export const SURROGATE_NAME = 'larder'

export function readResponseDirectives(headers: Fields, timing: Timing): ResponseDirectives {
  const { receivedAt } = timing
  const date = parseHttpDate(headers.get('date'), receivedAt) ?? receivedAt
  const bornAt = receivedAt - initialAge(headers, date, timing)
  const cdnControl = headers.get('cdn-cache-control')
  const targeted = cdnControl === undefined ? undefined : parseTargetedControl(cdnControl)
  const surrogate = parseSurrogateControl(headers.get('surrogate-control'), SURROGATE_NAME)
  // An invalid `CDN-Cache-Control` gives no lifetime, but a refusal in it, such as `no-store`, still applies.
  const stated =
    targeted ?? withRefusalsOf(parseCacheControl(headers.get('cache-control')), parseCacheControl(cdnControl))
  const directives = withRefusalsOf(stated, surrogate)
  const lifetime = targeted
    ? (lifetimeIn(targeted) ?? lifetimeIn(surrogate))
    : (lifetimeIn(surrogate) ?? lifetimeIn(directives) ?? lifetimeFromExpires(headers, date))
  return { directives, lifetime, bornAt, date }
}

/** RFC 9111 §4.2.1: if the value is malformed, the response counts as expired. */
function lifetimeIn(directives: Directives): number | undefined {
  const seconds = directives.get('s-maxage') ?? directives.get('max-age')
  return seconds === undefined ? undefined : (parseSeconds(seconds) ?? 0)
}

function lifetimeFromExpires(headers: Fields, date: number): number | undefined {
  if (!headers.has('expires')) return undefined
  return Math.max(0, (parseHttpDate(headers.get('expires'), date) ?? date) - date)
}

/** RFC 9111 §4.2.3. `Date` counts whole seconds, so an apparent age of one second is ignored. */
function initialAge(headers: Fields, date: number, { requestedAt, receivedAt }: Timing): number {
  const apparentSeconds = Math.floor((receivedAt - date) / 1000)
  const corrected = parseAge(headers.get('age')) + Math.max(0, receivedAt - requestedAt)
  return Math.max(apparentSeconds > 1 ? apparentSeconds * 1000 : 0, corrected)
}

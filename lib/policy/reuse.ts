// Decides whether a stored entry may be served to a request, fresh or stale (RFC 9111 §4.2).
import type { Credentials, Lookup } from './plan.js'

/** The instants at which an entry stops being fresh, and stops being fit to serve stale. */
export interface Deadlines {
  readonly fresh: number
  readonly whileRevalidating: number
  readonly ifError: number
}

/** Who may read an entry, and until when. Decided once, when it is stored. Times are epoch milliseconds. */
export interface ReusePolicy {
  /** When its `Age` was 0. */
  readonly bornAt: number
  readonly anonymous: Deadlines
  /** The deadlines for requests with credentials. Only a lifetime that the origin itself stated gives any. */
  readonly credentialed: Deadlines | undefined
  /** Whether `credentialed` covers `Authorization`, and not only cookies (RFC 9111 §3.5). */
  readonly allowsAuthorization: boolean
  /** The credentials that it was fetched with. Their limits still apply after a revalidation. */
  readonly filledWith: Credentials
  /** True if the entry may not be served stale even to a client that asks for that. */
  readonly mustRevalidate: boolean
  /** After this time no request can use the entry, and it is dropped. */
  readonly keepUntil: number
}

/**
 * An entry's freshness for one request. The first three may be served. `tolerated` is stale, but within the request's
 * `max-stale`. `declined` is fresh, but not fresh enough for the request. `forbidden` is not for its credentials.
 */
export type Freshness = 'fresh' | 'revalidating' | 'tolerated' | 'stale' | 'declined' | 'forbidden'

type Reader = Pick<Lookup, 'credentials' | 'directives'>

export function deadlinesFor(reuse: ReusePolicy, credentials: Credentials): Deadlines | undefined {
  if (credentials === 'none') return reuse.anonymous
  return credentials === 'cookie' || reuse.allowsAuthorization ? reuse.credentialed : undefined
}

export function freshnessOf(reuse: ReusePolicy, { credentials, directives }: Reader, now: number): Freshness {
  const deadlines = deadlinesFor(reuse, credentials)
  if (deadlines === undefined) return 'forbidden'
  const fresh = now < deadlines.fresh
  if (directives !== undefined) {
    const { noCache, maxAge, minFresh, maxStale } = directives
    const tooOld = maxAge !== undefined && ageOf(reuse, now) * 1000 > maxAge
    if (noCache || tooOld || (minFresh !== undefined && now + minFresh > deadlines.fresh))
      return fresh ? 'declined' : 'stale'
    if (!fresh && maxStale !== undefined) {
      return now - deadlines.fresh <= maxStale && mayExtend(reuse, credentials) ? 'tolerated' : 'stale'
    }
    // RFC 9111 §5.2.1.1: without max-stale, a client that sends max-age wants nothing stale.
    if (!fresh && maxAge !== undefined) return 'stale'
  }
  if (fresh) return 'fresh'
  return now < deadlines.whileRevalidating ? 'revalidating' : 'stale'
}

export function isServable(freshness: Freshness): boolean {
  return freshness === 'fresh' || freshness === 'revalidating' || freshness === 'tolerated'
}

/** A request's directives may extend staleness only if the origin allows it and no credentials are involved. */
function mayExtend(reuse: ReusePolicy, credentials: Credentials): boolean {
  return !reuse.mustRevalidate && credentials === 'none' && reuse.filledWith === 'none'
}

/** Whether the entry may stand in for a failure of the origin (RFC 5861 §4). */
export function coversError(reuse: ReusePolicy, { credentials, directives }: Reader, now: number): boolean {
  const deadlines = deadlinesFor(reuse, credentials)
  if (deadlines === undefined) return false
  const wanted = mayExtend(reuse, credentials) ? (directives?.staleIfError ?? 0) : 0
  return now < Math.max(deadlines.ifError, deadlines.whileRevalidating, deadlines.fresh + wanted)
}

export function isOriginFailure(status: number): boolean {
  return status === 500 || (status >= 502 && status <= 504)
}

/** Whole seconds, rounded down. */
export function ageOf(reuse: ReusePolicy, now: number): number {
  return Math.max(0, Math.floor((now - reuse.bornAt) / 1000))
}

/** The `ttl` of `Cache-Status`: with `Age`, it adds up to the lifetime. */
export function secondsLeft(reuse: ReusePolicy, credentials: Credentials, now: number): number {
  const { fresh } = deadlinesFor(reuse, credentials) ?? reuse.anonymous
  return now < fresh ? Math.ceil((fresh - now) / 1000) : Math.floor((fresh - now - 1) / 1000)
}

export function isInLastTenth(reuse: ReusePolicy, now: number): boolean {
  return reuse.anonymous.fresh - now <= (reuse.anonymous.fresh - reuse.bornAt) / 10
}

/** The reuse policy after a soft purge at `at`. The entry is stale from then on, and its windows keep their length. */
export function softened(reuse: ReusePolicy, at: number): ReusePolicy {
  const expire = (deadlines: Deadlines): Deadlines => {
    const cut = Math.max(0, deadlines.fresh - at)
    return {
      fresh: deadlines.fresh - cut,
      whileRevalidating: deadlines.whileRevalidating - cut,
      ifError: deadlines.ifError - cut,
    }
  }
  return {
    ...reuse,
    anonymous: expire(reuse.anonymous),
    credentialed: reuse.credentialed && expire(reuse.credentialed),
  }
}

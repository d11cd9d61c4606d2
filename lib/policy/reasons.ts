/** Every `detail` of `Cache-Status`. Metrics, logs and `explain` print the same values; docs/caching.md lists them. */
export const REASONS = [
  // The request kept it from the cache.
  'rule',
  'method',
  'method-override',
  'request-body',
  'dot-segment',
  'precondition',
  'upgrade',
  'cookie',
  'authorization',
  'client-no-store',
  'only-if-cached',
  'read-before-cache',
  'rule-error',
  'head',
  // The response could not be stored, or not be reused without asking.
  'status',
  'no-store',
  'private',
  'set-cookie',
  'vary-star',
  'no-cache',
  'no-lifetime',
  'expired',
  'ttl-zero',
  'event-stream',
  'too-large',
  'fill-budget',
  'undecodable',
  'incomplete',
  'redirect-loop',
  'purged',
  // A stale entry was served.
  'stale-while-revalidate',
  'stale-if-error',
  'max-stale',
  // Larder answered by itself.
  'origin-error',
  'origin-timeout',
  'fragment-error',
  'client-gone',
  'loop',
  'bad-request',
  'internal-error',
  'local',
] as const

export type Reason = (typeof REASONS)[number]

/** Why a request went on to the origin: the `fwd` of RFC 9211 §2.2. */
export type Forward = 'bypass' | 'method' | 'uri-miss' | 'vary-miss' | 'request' | 'stale'

/** What the cache did with one request. With no `forward` it was a hit. */
export interface Outcome {
  forward?: Forward
  /** The origin's status, where it differs from the one sent to the client. */
  forwardStatus?: number
  /** Seconds of freshness left; negative once stale. */
  ttl?: number
  stored?: boolean
  /** It shared another request's fetch. */
  collapsed?: boolean
  detail?: Reason
  /** Where a hit came from. */
  tier?: string
}

export function formatCacheStatus(outcome: Outcome): string {
  let status = outcome.forward === undefined ? 'Larder; hit' : `Larder; fwd=${outcome.forward}`
  if (outcome.forwardStatus !== undefined) status += `; fwd-status=${outcome.forwardStatus}`
  if (outcome.ttl !== undefined) status += `; ttl=${outcome.ttl}`
  if (outcome.stored) status += '; stored'
  if (outcome.collapsed) status += '; collapsed'
  if (outcome.detail !== undefined) status += `; detail=${outcome.detail}`
  return status
}

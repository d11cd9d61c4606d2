// Chooses a response's freshness lifetime: from the rule, from the origin, or by heuristic.
import type { RuleResponse, StatusTtl } from '../config/config.js'
import { parseDuration } from '../config/units.js'
import { parseHttpDate } from '../http/date.js'
import type { ResponseHead } from '../http/message.js'
import { describeRequest, type Lookup } from './plan.js'
import type { ResponseDirectives } from './response-directives.js'

export interface Lifetime {
  source: 'rule' | 'origin' | 'heuristic' | 'none'
  /** When the response's age was 0. A rule's lifetime counts from receipt. */
  bornAt: number
  length: number
}

/** RFC 9110 §15.1. */
const HEURISTIC_STATUSES = new Set([200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501])
const LONGEST_HEURISTIC = 10 * 60_000

export function describeResponse({ status, headers }: ResponseHead): RuleResponse {
  return { status, headers: headers.toObject() }
}

/** RFC 9111 §3: without a stated lifetime, only these may be stored at all. */
export function isStorableByDefault(status: number, origin: ResponseDirectives): boolean {
  return HEURISTIC_STATUSES.has(status) || origin.directives.has('public')
}

/** The lifetime for requests without credentials. It throws if a rule's `ttl` function throws. */
export function chooseLifetime(
  response: ResponseHead,
  lookup: Lookup,
  origin: ResponseDirectives,
  receivedAt: number,
): Lifetime {
  const { status, headers } = response
  const { ttl, fallbackTtl } = lookup.rule.settings
  const fixed =
    typeof ttl === 'function'
      ? asDuration(ttl(describeResponse(response), describeRequest(lookup.request)))
      : ttlFor(ttl, status)
  const ruled = fixed ?? (origin.lifetime === undefined ? ttlFor(fallbackTtl, status) : undefined)
  if (ruled !== undefined) return { source: 'rule', bornAt: receivedAt, length: ruled }

  const { bornAt } = origin
  if (origin.lifetime !== undefined) return { source: 'origin', bornAt, length: origin.lifetime }
  const modifiedAt = parseHttpDate(headers.get('last-modified'), receivedAt)
  if (modifiedAt === undefined || !isStorableByDefault(status, origin)) return { source: 'none', bornAt, length: 0 }
  const tenth = Math.floor((origin.date - modifiedAt) / 10)
  return tenth > 0
    ? { source: 'heuristic', bornAt, length: Math.min(tenth, LONGEST_HEURISTIC) }
    : { source: 'none', bornAt, length: 0 }
}

const asDuration = (value: unknown) => (value === undefined ? undefined : parseDuration(value))

function ttlFor(ttl: StatusTtl | undefined, status: number): number | undefined {
  return ttl && (ttl[status] ?? ttl[`${Math.floor(status / 100)}xx`] ?? ttl.default)
}

import { AcceptedCodings } from '../http/coding.js'
import type { Fields } from '../http/fields.js'
import { dashed } from './forwarding.js'

/** What every lookup needs to know of a request's headers, whatever its rule. One pass over their names finds it all. */
export interface HeaderSummary {
  overridesMethod: boolean
  /** The names, as sent, of those that always count as `Authorization`. */
  credentials: readonly string[]
  cookie: string | undefined
  hasOrigin: boolean
  conditional: boolean
  /** It bears `If-Match` or `If-Unmodified-Since`. */
  preconditioned: boolean
  ranged: boolean
  accepted: AcceptedCodings
}

export const CREDENTIAL_HEADERS = [
  'authorization',
  'x-api-key',
  'api-key',
  'x-auth-token',
  'x-access-token',
  'x-forwarded-user',
]

export const METHOD_OVERRIDES = ['x-http-method-override', 'x-http-method', 'x-method-override']

type Role = 'credential' | 'method-override' | 'precondition' | 'cookie' | 'origin' | 'condition' | 'range'

const ROLES = new Map<string, Role>([
  ...CREDENTIAL_HEADERS.map((name): [string, Role] => [name, 'credential']),
  ...METHOD_OVERRIDES.map((name): [string, Role] => [name, 'method-override']),
  ['if-match', 'precondition'],
  ['if-unmodified-since', 'precondition'],
  ['cookie', 'cookie'],
  ['origin', 'origin'],
  ['if-none-match', 'condition'],
  ['if-modified-since', 'condition'],
  ['range', 'range'],
])
const NONE: readonly string[] = []

export function summariseHeaders(headers: Fields): HeaderSummary {
  const summary: HeaderSummary = {
    overridesMethod: false,
    credentials: NONE,
    cookie: undefined,
    hasOrigin: false,
    conditional: false,
    preconditioned: false,
    ranged: false,
    accepted: AcceptedCodings.of(headers),
  }
  const credentials: string[] = []
  for (const name of headers.names) {
    const role = ROLES.get(dashed(name))
    if (role === undefined) continue
    if (role === 'credential') credentials.push(name)
    else if (role === 'cookie') summary.cookie ??= headers.get(name)
    else if (role === 'origin') summary.hasOrigin = true
    else if (role === 'condition') summary.conditional = true
    else if (role === 'range') summary.ranged = true
    else if (role === 'precondition') summary.preconditioned = true
    else summary.overridesMethod = true
  }
  if (credentials.length > 0) summary.credentials = [...new Set(credentials)]
  return summary
}

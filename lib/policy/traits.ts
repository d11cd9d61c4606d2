import { AcceptedCodings } from '../http/coding.js'
import type { Fields } from '../http/fields.js'
import { dashed } from './forwarding.js'
import type { Reason } from './reasons.js'

/** What every lookup needs to know of a request's headers, whatever its rule. One pass over their names finds it all. */
export interface Traits {
  /** Why these headers send any request past the cache, if they do. */
  passing: Reason | undefined
  /** The names, as sent, of those that always count as `Authorization`. */
  credentials: readonly string[]
  cookie: string | undefined
  hasOrigin: boolean
  conditional: boolean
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

type Role = 'credential' | 'method-override' | 'precondition' | 'cookie' | 'origin' | 'condition' | 'range'

const ROLES = new Map<string, Role>([
  ...CREDENTIAL_HEADERS.map((name): [string, Role] => [name, 'credential']),
  ['x-http-method-override', 'method-override'],
  ['x-http-method', 'method-override'],
  ['x-method-override', 'method-override'],
  // RFC 9111 §4.3.2: these two are for the origin alone to judge.
  ['if-match', 'precondition'],
  ['if-unmodified-since', 'precondition'],
  ['cookie', 'cookie'],
  ['origin', 'origin'],
  ['if-none-match', 'condition'],
  ['if-modified-since', 'condition'],
  ['range', 'range'],
])
const NONE: readonly string[] = []

export function readTraits(headers: Fields): Traits {
  const traits: Traits = {
    passing: undefined,
    credentials: NONE,
    cookie: undefined,
    hasOrigin: false,
    conditional: false,
    ranged: false,
    accepted: AcceptedCodings.of(headers),
  }
  const credentials: string[] = []
  for (const name of headers.names) {
    const role = ROLES.get(dashed(name))
    if (role === undefined) continue
    if (role === 'credential') credentials.push(name)
    else if (role === 'cookie') traits.cookie ??= headers.get(name)
    else if (role === 'origin') traits.hasOrigin = true
    else if (role === 'condition') traits.conditional = true
    else if (role === 'range') traits.ranged = true
    else traits.passing ??= role
  }
  if (credentials.length > 0) traits.credentials = [...new Set(credentials)]
  return traits
}

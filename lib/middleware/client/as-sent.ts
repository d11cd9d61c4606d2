// Finds the request headers that outer middleware has masked. Middleware may act on a header and then overwrite it, so
// the value that the client sent belongs in the cache key too.
import { createHash } from 'node:crypto'
import { cookieName, splitCookies } from '../../http/cookie.js'
import { Fields, pairsOf } from '../../http/fields.js'
import { treatCookies } from '../../policy/cookies.js'
import { dashed } from '../../policy/forwarding.js'
import type { Rule } from '../../policy/rule.js'

/** Returns the raw headers as an HTTP/1.1 client would have sent them. */
export function sentFields(rawHeaders: readonly string[]): Fields {
  const raw = new Fields(rawHeaders)
  const sent = raw.filter((name) => name[0] !== ':')
  return sent.has('host') ? sent : sent.with('host', raw.get(':authority'))
}

export interface Masking {
  sent: Fields
  /** The headers as outer middleware has left them. */
  received: Fields
  rule: Rule
  /** The names in a `Vary` that outer middleware has set. */
  varied: readonly string[]
}

/** Returns a digest, for the cache key, of the original values of the changed headers that tell pages apart. */
export function maskedValues({ sent, received, rule, varied }: Masking): string | undefined {
  const keyed = new Set(['host', ...rule.settings.keyHeaders, ...varied].map(dashed))
  const counts = (name: string) => keyed.has(dashed(name)) || rule.credentialHeaders.has(dashed(name))
  const headers = sent.filter((name) => name !== 'cookie' && counts(name) && sent.get(name) !== received.get(name))
  const masked = [
    ...pairsOf(headers.lines).map(([name, value]) => `${name.toLowerCase()}: ${value}`),
    ...maskedCookies(sent, received, rule),
  ]
  return masked.length === 0 ? undefined : createHash('sha256').update(JSON.stringify(masked)).digest('base64url')
}

/** Returns the original form of each cookie that reaches the handler with a different value. */
function maskedCookies(sent: Fields, received: Fields, rule: Rule): string[] {
  const left = new Set(splitCookies(treatCookies(received.get('cookie'), rule).forwarded ?? ''))
  const names = new Set([...left].map(cookieName))
  return splitCookies(sent.get('cookie') ?? '').filter((pair) => names.has(cookieName(pair)) && !left.has(pair))
}

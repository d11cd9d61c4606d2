// Applies a rule's `cookies` setting, which decides whether cookies are stripped, keyed or bypass the cache.
import { cookieName, cookieNames, splitCookies } from '../http/cookie.js'
import type { Fields } from '../http/fields.js'
import { memoised } from '../util/memoised.js'
import { NameList, type Rule } from './rule.js'

/** Cookies that scripts set for analytics and advertising, and that servers do not read. docs/caching.md lists them. */
export const ANALYTICS_COOKIES = [
  ...['_ga', '_ga_*', '_gid', '_gat', '_gat_*', '_gac_*', '_gcl_au', '_gcl_aw', '_gcl_dc', '_gcl_gb', '_gcl_gs'],
  ...['__utma', '__utmb', '__utmc', '__utmt', '__utmv', '__utmz', '__gads', '__gpi', '_fbp', '_fbc'],
  ...['_clck', '_clsk', '_uetsid', '_uetvid', '_hjSession_*', '_hjSessionUser_*', '_pk_id.*', '_pk_ses.*', '_pk_ref.*'],
  ...['__hstc', '__hssc', '__hssrc', '_ttp', '_pin_unauth', '_rdt_uuid', '_ym_uid', '_ym_d'],
]
const analytics = new NameList(ANALYTICS_COOKIES)

export const isAnalyticsCookie: (name: string) => boolean = memoised((name) => analytics.has(name))

export interface CookieTreatment {
  /** `keyed` cookies are in the key, `credential` ones are not, and `bypass` sends the request past the cache. */
  role: 'none' | 'keyed' | 'credential' | 'bypass'
  /** The `Cookie` header for the origin. */
  forwarded: string | undefined
  stripped: readonly string[]
}

const NO_COOKIES: CookieTreatment = { role: 'none', forwarded: undefined, stripped: [] }

export function treatCookies(header: string | undefined, rule: Rule): CookieTreatment {
  if (header === undefined) return NO_COOKIES
  const names = cookieNames(header)
  const { cookies, settings } = rule
  if (cookies === undefined) {
    if (names.length === 0 || (settings.ttl !== undefined && names.every(isAnalyticsCookie))) {
      return { role: 'none', forwarded: undefined, stripped: names }
    }
    return { role: settings.keyHeaders.includes('cookie') ? 'keyed' : 'credential', forwarded: header, stripped: [] }
  }
  if (names.some((name) => cookies.bypass.has(name))) return { role: 'bypass', forwarded: header, stripped: [] }
  const stripped = names.filter((name) => !cookies.key.has(name))
  if (stripped.length === names.length) return { role: 'none', forwarded: undefined, stripped }
  const kept = splitCookies(header).filter((pair) => cookies.key.has(cookieName(pair)))
  return { role: 'keyed', forwarded: kept.sort(byName).join('; '), stripped }
}

/** Browsers order cookies by age, which must not split the cache. Cookies of one name keep their order. */
function byName(a: string, b: string): number {
  return cookieName(a) < cookieName(b) ? -1 : cookieName(a) > cookieName(b) ? 1 : 0
}

/** Drops `Set-Cookie` for cookies that were stripped. The origin's new session cookie would sign the client out. */
export function withoutStrippedCookies(response: Fields, { stripped }: CookieTreatment): Fields {
  if (stripped.length === 0 || !response.has('set-cookie')) return response
  const names = new Set(stripped)
  return response.filter((name, value) => name !== 'set-cookie' || !names.has(cookieName(value)))
}

import { splitPair, trimSpace } from './list.js'

/** The `name=value` pairs of a `Cookie` header, as written. Quotes hide no semicolon there (RFC 6265 §4.2.1). */
export function splitCookies(value: string): string[] {
  return value
    .split(';')
    .map(trimSpace)
    .filter((pair) => pair !== '')
}

/** The names of the pairs that `splitCookies` would give, without making a string of any value. */
export function cookieNames(value: string): string[] {
  const names: string[] = []
  let equals = -1
  for (let start = 0; start < value.length; ) {
    const semicolon = value.indexOf(';', start)
    const end = semicolon === -1 ? value.length : semicolon
    // An "=" beyond this pair is kept for its own pair, so that no text is searched twice.
    if (equals < start) equals = value.indexOf('=', start)
    if (equals === -1) equals = value.length
    const name = trimSpace(value.slice(start, Math.min(equals, end)))
    if (name !== '' || equals < end) names.push(name)
    start = end + 1
  }
  return names
}

/** The name in a cookie pair, or in the value of a `Set-Cookie`. */
export function cookieName(pair: string): string {
  return trimSpace(splitPair(pair)[0])
}

/**
 * The name in a cookie pair or a `Set-Cookie`, fit for a log or a page. Of a cookie that has no name, browsers send just
 * the value, which may end in the "=" of base64. A very long name may hold a secret too.
 */
export function safeCookieName(pair: string): string {
  return /^[^=;]{1,128}=[^=]/.test(pair) ? cookieName(pair) : '(unnamed)'
}

/** The names in a `Cookie` header, fit for a log or a page. */
export function safeCookieNames(header: string | undefined): string[] {
  return header === undefined ? [] : splitCookies(header).map(safeCookieName)
}

import { splitPair, trimSpace } from './list.js'

/** The `name=value` pairs of a `Cookie` header, as written. Quotes hide no semicolon there (RFC 6265 §4.2.1). */
export function splitCookies(value: string): string[] {
  return value
    .split(';')
    .map(trimSpace)
    .filter((pair) => pair !== '')
}

/** The name in a cookie pair, or in the value of a `Set-Cookie`. */
export function cookieName(pair: string): string {
  return trimSpace(splitPair(pair)[0])
}

// Applies a rule's `query` setting, which strips and sorts query parameters.
import { splitPair } from '../http/list.js'
import { percentDecode } from '../http/percent.js'
import { pathOf, queryOf, resolveOnSameHost, type UrlParts } from '../http/target.js'
import type { Rule } from './rule.js'

export interface QueryTreatment {
  /** The target that is keyed and forwarded. */
  target: string
  /** The `name=value` pairs left out of it, as sent. */
  stripped: readonly string[]
}

const NONE: readonly string[] = []
const nameOf = (pair: string) => percentDecode(splitPair(pair)[0])

export function treatQuery(target: string, { query }: Rule): QueryTreatment {
  const sent = query && queryOf(target)
  if (query === undefined || sent === undefined) return { target, stripped: NONE }
  const kept: { name: string; pair: string }[] = []
  const stripped: string[] = []
  for (const pair of sent.split('&')) {
    if (pair === '') continue
    const name = nameOf(pair)
    if (query.ignore.has(name) || (query.only && !query.only.has(name))) stripped.push(pair)
    else kept.push({ name, pair })
  }
  // The sort is stable: the order of a repeated parameter's values has meaning.
  if (query.sort) kept.sort((a, b) => (a.name < b.name ? -1 : a.name > b.name ? 1 : 0))
  const path = pathOf(target)
  return { target: kept.length === 0 ? path : `${path}?${kept.map(({ pair }) => pair).join('&')}`, stripped }
}

/** Puts a client's own stripped parameters back on a redirect within the site, so that campaign tags survive it. */
export function restoreParameters(location: string, stripped: readonly string[], base: UrlParts): string {
  if (resolveOnSameHost(location, base) === undefined) return location
  const hash = location.indexOf('#')
  const address = hash === -1 ? location : location.slice(0, hash)
  const present = new Set(queryOf(address)?.split('&').map(nameOf))
  const missing = stripped.filter((pair) => !present.has(nameOf(pair)))
  if (missing.length === 0) return location
  const joint = !address.includes('?') ? '?' : /[?&]$/.test(address) ? '' : '&'
  return `${address}${joint}${missing.join('&')}${location.slice(address.length)}`
}

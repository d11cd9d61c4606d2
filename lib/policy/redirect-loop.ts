import type { ResponseHead } from '../http/message.js'
import { foldedPath, resolveOnSameHost } from '../http/target.js'
import { callKey, describeRequest, type Lookup } from './plan.js'

/**
 * Whether a client that follows this redirect would find it again in the cache. Behind a TLS terminator that is not
 * trusted, "go to https" would be stored for clients that are there already. Throws what a rule's `key` throws.
 */
export function redirectsToItself({ status, headers }: ResponseHead, lookup: Lookup): boolean {
  const { request, rule, query, customKey } = lookup
  const location = status >= 300 && status < 400 ? headers.get('location') : undefined
  if (location === undefined) return false
  const here = { ...request, target: query.target }
  const url = resolveOnSameHost(location, here)?.target
  if (url === undefined) return false
  if (url === resolveOnSameHost('', here)?.target) return true
  const { key } = rule.settings
  if (key === undefined || !rule.matchesPath(foldedPath(url))) return false
  return callKey(key, { ...describeRequest(request), url }) === customKey
}

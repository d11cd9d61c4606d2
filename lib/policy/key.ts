// Builds the cache key of a request.
import { shortened } from '../util/shortened.js'

export interface KeyParts {
  scheme: string
  host: string
  /** A target, or what a rule's `key` function gave, as JSON. */
  resource: string
  /** True if the request has `Origin`. It is keyed, since many servers send `Vary: Origin` only to such requests. */
  hasOrigin: boolean
  route: string
  scope: string
  cookie: string | undefined
  headers: readonly (string | undefined)[]
}

/** Different parts never give the same key: a host has no "/" or quote, a resource no line break, the rest is JSON. */
export function buildKey({ scheme, host, resource, hasOrigin, route, scope, cookie, headers }: KeyParts): string {
  const url = `${scheme}://${host}${resource}`
  const plain = !hasOrigin && route === '' && scope === '' && cookie === undefined && headers.length === 0
  return shortened(plain ? url : `${url}\n${JSON.stringify([hasOrigin, route, scope, cookie, ...headers])}`)
}

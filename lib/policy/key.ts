import { shortened } from '../util/shortened.js'

export interface KeyParts {
  scheme: string
  host: string
  /** A target, or what a rule's `key` function gave, as JSON. */
  resource: string
  /** Origins that add CORS headers only when asked often add `Vary: Origin` only then, too. */
  hasOrigin: boolean
  route: string
  scope: string
  cookie: string | undefined
  headers: readonly (string | undefined)[]
}

/** Parts cannot run into each other: a host holds no "/" or quote, a resource no line break, and the rest is JSON. */
export function buildKey({ scheme, host, resource, hasOrigin, route, scope, cookie, headers }: KeyParts): string {
  const url = `${scheme}://${host}${resource}`
  const plain = !hasOrigin && route === '' && scope === '' && cookie === undefined && headers.length === 0
  return shortened(plain ? url : `${url}\n${JSON.stringify([hasOrigin, route, scope, cookie, ...headers])}`)
}

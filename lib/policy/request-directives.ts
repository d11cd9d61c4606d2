// Reads the caching directives of a request.
import { parseCacheControl, parseSeconds } from '../http/cache-control.js'
import type { Fields } from '../http/fields.js'
import { tokenList } from '../http/list.js'

/** What a request's `Cache-Control` asks for (RFC 9111 §5.2.1). Times are milliseconds. */
export interface RequestDirectives {
  noStore: boolean
  noCache: boolean
  onlyIfCached: boolean
  maxAge: number | undefined
  minFresh: number | undefined
  maxStale: number | undefined
  staleIfError: number | undefined
}

export function readRequestDirectives(request: Fields): RequestDirectives | undefined {
  const pragma = tokenList(request.get('pragma')).includes('no-cache') ? 'no-cache' : undefined
  const directives = parseCacheControl(request.get('cache-control') ?? pragma)
  if (directives.size === 0) return undefined
  const maxAge = parseSeconds(directives.get('max-age'))
  const maxStale = directives.get('max-stale')
  return {
    noStore: directives.has('no-store'),
    noCache: directives.has('no-cache') || maxAge === 0,
    onlyIfCached: directives.has('only-if-cached'),
    maxAge,
    minFresh: parseSeconds(directives.get('min-fresh')),
    maxStale: maxStale === '' ? Number.POSITIVE_INFINITY : parseSeconds(maxStale),
    staleIfError: parseSeconds(directives.get('stale-if-error')),
  }
}

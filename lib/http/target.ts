// Splits, normalises and resolves request targets, hosts and URLs.
import { memoised } from '../util/memoised.js'
import { escapeHighBytes, foldCase, needsDecoding, percentDecode } from './percent.js'

// Backslashes and ";" count, since some servers read them as a slash and as the end of a segment.
const DOT_SEGMENT = /[/\\]\.\.?(?:$|[/\\;])/
const MAY_HAVE_DOT_SEGMENT = /%|[/\\]\./
const CHANGED_BY_FOLDING = /[%A-Z\x80-\uffff]/
/** Characters whose escaped and plain spellings mean different things. */
const PATH_DELIMITER = /[/?#%\p{Cc}]/gu
const QUERY_DELIMITER = /[&=+#%\p{Cc}]/gu
const ABSOLUTE_URL = /^(https?):\/\/([^/?#]*)(.*)$/is
const AUTHORITY = /^(?:\[[\da-f:.]{2,45}\]|[\w.~-]{1,255})(?::\d{0,5})?$/i

export function pathOf(target: string): string {
  const mark = target.indexOf('?')
  return mark === -1 ? target : target.slice(0, mark)
}

/** What follows the `?`, or `undefined` if there is none. */
export function queryOf(target: string): string | undefined {
  const mark = target.indexOf('?')
  return mark === -1 ? undefined : target.slice(mark + 1)
}

/** True if the target's path has a `.` or `..` segment, however that is spelled. */
export function hasDotSegment(target: string): boolean {
  return MAY_HAVE_DOT_SEGMENT.test(target) && DOT_SEGMENT.test(percentDecode(pathOf(target)))
}

/** The form of a path that patterns are matched against. */
export function foldedPath(target: string): string {
  const path = pathOf(target)
  return CHANGED_BY_FOLDING.test(path) ? foldCase(percentDecode(path)) : path
}

/** One spelling for all targets that differ only in their percent-escapes. The result is Unicode text, not latin1. */
export function canonicalTarget(target: string): string {
  if (!needsDecoding(target)) return target
  const path = percentDecode(pathOf(target), PATH_DELIMITER)
  const query = queryOf(target)
  return query === undefined ? path : `${path}?${percentDecode(query, QUERY_DELIMITER)}`
}

/** One spelling for a host under either scheme: lower case, with no default port and no final dot. */
export const canonicalHost: (host: string) => string = memoised((host) =>
  host
    .toLowerCase()
    .replace(/:(?:0*80|0*443|)$/, '')
    .replace(/\.(?=$|:)/, ''),
)

export function isAuthority(host: string): boolean {
  return AUTHORITY.test(host)
}

export interface UrlParts {
  scheme: 'http' | 'https'
  host: string
  target: string
}

/** Splits an absolute URL. Unlike `new URL`, it changes no byte of the path. */
export function splitAbsoluteUrl(url: string): UrlParts | undefined {
  const [, scheme, host = '', rest = ''] = ABSOLUTE_URL.exec(url) ?? []
  if (scheme === undefined) return undefined
  return { scheme: scheme.length === 5 ? 'https' : 'http', host, target: rest.startsWith('/') ? rest : `/${rest}` }
}

/** Resolves a reference from a header or a page; `undefined` unless it stays on the same host. */
export function resolveOnSameHost(reference: string, base: UrlParts): UrlParts | undefined {
  // URL would read the wire's bytes as characters, and encode them a second time.
  const ascii = escapeHighBytes(reference)
  const baseUrl = `${base.scheme}://${base.host || 'localhost'}${escapeHighBytes(base.target)}`
  if (!URL.canParse(ascii, baseUrl) || !URL.canParse(baseUrl)) return undefined
  const url = new URL(ascii, baseUrl)
  if (url.protocol !== 'http:' && url.protocol !== 'https:') return undefined
  if (canonicalHost(url.host) !== canonicalHost(new URL(baseUrl).host)) return undefined
  return { scheme: url.protocol === 'https:' ? 'https' : 'http', host: base.host, target: url.pathname + url.search }
}

// Reads the response headers that outer middleware has set, and merges them with the headers of the cache's reply.
import type { OutgoingHttpHeader, OutgoingHttpHeaders, ServerResponse } from 'node:http'
import { parseCacheControl } from '../../http/cache-control.js'
import { Fields } from '../../http/fields.js'
import { splitList, splitPair } from '../../http/list.js'
import type { Refusal } from '../../policy/storable.js'
import { varyNames } from '../../policy/variant.js'
import { rawHeaderNames } from '../node-internals.js'

/**
 * For these headers, the outer and inner values are combined. For any other, the handler's value replaces the outer
 * one.
 */
export const COMBINED: ReadonlySet<string> = new Set([
  'vary',
  'set-cookie',
  'link',
  'server-timing',
  'via',
  'cache-status',
])
/**
 * These headers are matched as the handler gets them, after a rule has stripped parts of them. They therefore go into
 * the stored `Vary` and not into the key.
 */
const MATCHED_AS_FORWARDED = ['authorization', 'cookie']
const REFUSALS: readonly Refusal[] = ['no-store', 'private', 'no-cache']
const FOR_SHARED_CACHES = ['public', 's-maxage']

function refusalsIn(cacheControl: OutgoingHttpHeader | undefined): Refusal[] {
  if (cacheControl === undefined) return []
  const directives = parseCacheControl(String(cacheControl))
  return REFUSALS.filter((name) => directives.has(name))
}

/** Returns the restrictions on caching, such as `private`, that the outer headers state. */
export function refusalsAmong(outer: Fields): Refusal[] {
  const refusals = ['cache-control', 'cdn-cache-control', 'surrogate-control'].flatMap((name) =>
    outer.all(name).flatMap(refusalsIn),
  )
  return varyNames(outer).includes('*') ? [...refusals, 'no-store'] : refusals
}

/**
 * Returns the names in the outer `Vary` that tell pages apart. `Origin` is left out, because CORS middleware varies
 * only its own headers by it, and not the page.
 */
export function variesBy(outer: Fields): string[] {
  return varyNames(outer).filter((name) => name !== '*' && name !== 'origin')
}

/** Returns the names from `variesBy` that go into the key, if they were set before the request reached the cache. */
export function keyedByVary(outer: Fields): string[] {
  return variesBy(outer).filter((name) => !MATCHED_AS_FORWARDED.includes(name))
}

export function fieldsOf(headers: OutgoingHttpHeaders): Fields {
  const linesOf = (name: string) => [headers[name] ?? []].flat().flatMap((value) => [name, String(value)])
  return new Fields(Object.keys(headers).flatMap(linesOf))
}

/** Returns the headers that are set on a response. The names keep their spelling if Node.js has recorded it. */
export function headersOf(response: ServerResponse): Fields {
  const names = rawHeaderNames(response)
  return fieldsOf(Object.fromEntries(names.map((name) => [name, response.getHeader(name)])))
}

/** Returns the lines that are not in `known`. */
export function missingFrom(known: Fields, lines: Fields): Fields {
  return lines.filter((name, value) => !known.all(name).includes(value))
}

/**
 * Returns the outer headers that a handler may read. The others are hidden so that the handler sets them itself,
 * because a value that it only inherits is not stored.
 */
export function inheritable(outer: OutgoingHttpHeaders): OutgoingHttpHeaders {
  const inherited: OutgoingHttpHeaders = Object.assign(Object.create(null), outer)
  for (const name of COMBINED) delete inherited[name]
  if (refusalsIn(outer['cache-control']).length > 0) delete inherited['cache-control']
  return inherited
}

/** Sets the headers of a reply on a response that already has the `outer` headers. */
export function addHeaders(response: ServerResponse, outer: OutgoingHttpHeaders, lines: readonly string[]): void {
  const seen: string[] = []
  // The method is looked up once, because each lookup on an Express response walks the prototype chain again.
  const { setHeader } = response
  for (let at = 0; at < lines.length; at += 2) {
    const name = lines[at] as string
    const value = lines[at + 1] as string
    const lowerName = name.toLowerCase()
    const adds = seen.includes(lowerName) || (outer[lowerName] !== undefined && COMBINED.has(lowerName))
    setHeader.call(response, name, adds ? combined(lowerName, response.getHeader(name), value) : value)
    seen.push(lowerName)
  }
  if (seen.includes('cache-control') || seen.includes('cdn-cache-control'))
    keepRefusals(response, outer['cache-control'])
}

function combined(name: string, earlier: OutgoingHttpHeader | undefined, value: string): string | string[] {
  const values = [earlier ?? [], value].flat().map(String)
  if (name !== 'vary') return values
  const members = new Map(splitList(values.join(',')).map((member) => [member.toLowerCase(), member]))
  return members.has('*') ? '*' : [...members.values()].join(', ')
}

/**
 * Keeps the restrictions of the outer `Cache-Control`, so that they still apply to caches between here and the client.
 */
function keepRefusals(response: ServerResponse, outer: OutgoingHttpHeader | undefined): void {
  const refusals = refusalsIn(outer)
  if (outer === undefined || refusals.length === 0) return
  const stated = splitList(String(response.getHeader('cache-control') ?? ''))
  const dropped = [...refusals, ...FOR_SHARED_CACHES]
  const kept = stated.filter((member) => !dropped.includes(splitPair(member)[0].toLowerCase()))
  response.setHeader('Cache-Control', refusals.includes('no-store') ? outer : [...refusals, ...kept].join(', '))
  response.removeHeader('CDN-Cache-Control')
  response.removeHeader('Expires')
}

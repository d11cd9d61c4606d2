import type { OutgoingHttpHeader, OutgoingHttpHeaders, ServerResponse } from 'node:http'
import { parseCacheControl } from '../../http/cache-control.js'
import { Fields } from '../../http/fields.js'
import { splitList, splitPair } from '../../http/list.js'
import type { Refusal } from '../../policy/storable.js'
import { varyNames } from '../../policy/variant.js'
import { rawHeaderNames } from '../node-internals.js'

/** Headers to which both sides of the cache add. Of any other, the handler's replaces one that was set ahead. */
export const COMBINED: ReadonlySet<string> = new Set([
  'vary',
  'set-cookie',
  'link',
  'server-timing',
  'via',
  'cache-status',
])
/** These count as the handler gets them, less what a rule strips, so they go in the stored `Vary` and not the key. */
const MATCHED_AS_FORWARDED = ['authorization', 'cookie']
const REFUSALS: readonly Refusal[] = ['no-store', 'private', 'no-cache']
const FOR_SHARED_CACHES = ['public', 's-maxage']

function refusalsIn(cacheControl: OutgoingHttpHeader | undefined): Refusal[] {
  if (cacheControl === undefined) return []
  const directives = parseCacheControl(String(cacheControl))
  return REFUSALS.filter((name) => directives.has(name))
}

/** What headers from ahead of the cache forbid. */
export function refusalsAmong(outer: Fields): Refusal[] {
  const refusals = ['cache-control', 'cdn-cache-control', 'surrogate-control'].flatMap((name) =>
    outer.all(name).flatMap(refusalsIn),
  )
  return varyNames(outer).includes('*') ? [...refusals, 'no-store'] : refusals
}

/** The request headers that tell pages apart. CORS middleware varies its own headers by `Origin`, not the page. */
export function variesBy(outer: Fields): string[] {
  return varyNames(outer).filter((name) => name !== '*' && name !== 'origin')
}

/** Those of them that go in the key, when they are named before the request reaches the cache. */
export function keyedByVary(outer: Fields): string[] {
  return variesBy(outer).filter((name) => !MATCHED_AS_FORWARDED.includes(name))
}

export function fieldsOf(headers: OutgoingHttpHeaders): Fields {
  const linesOf = (name: string) => [headers[name] ?? []].flat().flatMap((value) => [name, String(value)])
  return new Fields(Object.keys(headers).flatMap(linesOf))
}

/** The headers that have been set on a response, with their names as they were spelled where Node.js keeps that. */
export function headersOf(response: ServerResponse): Fields {
  const names = rawHeaderNames(response)
  return fieldsOf(Object.fromEntries(names.map((name) => [name, response.getHeader(name)])))
}

/** Those of the lines that are not among `known`. */
export function missingFrom(known: Fields, lines: Fields): Fields {
  return lines.filter((name, value) => !known.all(name).includes(value))
}

/** Those of the outer headers that a handler may read. It must state the others itself, or they would not be stored. */
export function inheritable(outer: OutgoingHttpHeaders): OutgoingHttpHeaders {
  const inherited: OutgoingHttpHeaders = Object.assign(Object.create(null), outer)
  for (const name of COMBINED) delete inherited[name]
  if (refusalsIn(outer['cache-control']).length > 0) delete inherited['cache-control']
  return inherited
}

/** Puts the headers of a reply on a response that has `outer` ones already. */
export function addHeaders(response: ServerResponse, outer: OutgoingHttpHeaders, lines: readonly string[]): void {
  const seen: string[] = []
  // Looked up once: on a response of Express, each lookup walks the prototypes anew.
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

/** What was forbidden ahead of the cache stays forbidden to the caches between here and the client. */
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

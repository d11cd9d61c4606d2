import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { cookieName, splitCookies } from '../http/cookie.js'
import type { Fields } from '../http/fields.js'
import { splitList, tokenList } from '../http/list.js'
import { pathOf, queryOf } from '../http/target.js'
import { dashed, type Hop } from '../policy/forwarding.js'
import { type Gateway, isRejection, type Rejection, type Request, readRequest, Sender } from '../policy/request.js'
import { wireRequest } from './incoming.js'

/** A request with what Express, Connect, cookie-parser and session middleware add to it. */
export interface AppMessage extends IncomingMessage {
  originalUrl?: string
  baseUrl?: string
  app?: { get?(setting: string): unknown; parent?: AppMessage['app'] }
  cookies?: object
  signedCookies?: object
  session?: object | null
  sessionID?: string
}

/** A request to an app, and the engine's reading of it. */
export interface AppRequest {
  incoming: AppMessage
  connection: Socket
  request: Request
}

/** The cache has terms of its own for these, and CORS middleware varies its headers by `Origin`, not the page. */
const NOT_KEYED_BY_VARY: ReadonlySet<string> = new Set(['accept-encoding', 'authorization', 'cookie', 'origin'])

/**
 * An app decides for itself which proxies to believe, so it gets the headers as they came.
 * Whatever they say of the route is in the key instead.
 */
class AppSender extends Sender {
  readonly #gateway: Gateway

  constructor(received: Fields, hop: Hop, gateway: Gateway) {
    super(received, hop, gateway)
    this.#gateway = gateway
  }

  override get forwarded(): Fields {
    return this.received
  }

  override withHeaders(received: Fields): Sender {
    return new AppSender(received, this.hop, this.#gateway)
  }
}

export function readAppRequest(
  incoming: AppMessage,
  response: ServerResponse,
  gateway: Gateway,
): AppRequest | Rejection {
  const wire = wireRequest(incoming)
  wire.headers = headerLines(incoming)
  const request = readRequest(wire, gateway)
  if (isRejection(request)) return request
  const { received, hop } = request.sender
  const told = routeAsTold(received)
  const { host } = incoming.headers
  const rewritten = rewrittenUrl(incoming)
  const varied = variedAhead(response, received)
  const plain = (told ?? rewritten ?? varied) === undefined && (host ?? hop.host) === hop.host
  const route = plain ? '' : JSON.stringify([host, told, rewritten, varied])
  request.sender = new AppSender(received, route === hop.route ? hop : { ...hop, route }, gateway)
  return { incoming, connection: incoming.socket, request }
}

/** Where earlier middleware has sent the request instead. Connect has no `baseUrl`, so there a mount counts as that too. */
function rewrittenUrl({ url = '/', originalUrl = url, baseUrl = '' }: AppMessage): string | undefined {
  if (url === originalUrl && baseUrl === '') return undefined
  const path = baseUrl + pathOf(url)
  if (queryOf(url) !== queryOf(originalUrl)) return baseUrl + url
  const original = pathOf(originalUrl)
  return path === original || (baseUrl === original && path === `${original}/`) ? undefined : path
}

/** The request headers by which earlier middleware says that the response varies, such as the one it took a locale from. */
function variedAhead(response: ServerResponse, received: Fields): unknown[] | undefined {
  const vary = response.getHeader('vary')
  if (vary === undefined) return undefined
  const names = tokenList(String(vary)).filter((name) => !NOT_KEYED_BY_VARY.has(name) && received.has(name))
  return names.length === 0 ? undefined : names.map((name) => [name, received.get(name)])
}

/** Earlier middleware may have changed `headers`. A header or cookie that it removed still counts: it may have acted on it. */
function headerLines({ headers, rawHeaders }: IncomingMessage): string[] {
  const lines: string[] = []
  for (const name in headers) {
    const value = headers[name]
    if (value === undefined) continue
    if (name[0] !== ':') lines.push(name, typeof value === 'string' ? value : String(value))
    else if (name === ':authority' && headers.host === undefined) lines.push('host', String(value))
  }
  let hosts = 0
  for (let at = 0; at < rawHeaders.length; at += 2) {
    const name = (rawHeaders[at] as string).toLowerCase()
    const value = rawHeaders[at + 1] as string
    const isSecondHost = name === 'host' && ++hosts > 1
    if (isSecondHost || (headers[name] === undefined && name[0] !== ':')) lines.push(name, value)
    else if (name === 'cookie' && value !== headers.cookie) lines.push(...removedCookies(value, String(headers.cookie)))
  }
  return lines
}

function removedCookies(sent: string, left: string): string[] {
  const kept = new Set(splitCookies(left).map(cookieName))
  const removed = splitCookies(sent).filter((pair) => !kept.has(cookieName(pair)))
  return removed.length === 0 ? [] : ['cookie', removed.join('; ')]
}

/** What the headers say of the way that a request came, apart from addresses, which differ for every client. */
function routeAsTold(headers: Fields): string[] | undefined {
  if (!headers.names.some(tellsOfRoute)) return undefined
  const told = headers.filter(tellsOfRoute)
  const forwarded = splitList(told.get('forwarded')).map((element) =>
    splitList(element, ';').filter((pair) => !/^(?:for|by)=(?:[\w.:-]+|"[\w.:[\]-]+")$/i.test(pair)),
  )
  return [...told.with('forwarded', undefined).lines, ...forwarded.map((pairs) => pairs.join(';'))]
}

function tellsOfRoute(written: string): boolean {
  if (written[0] !== 'x') return written === 'forwarded'
  const name = dashed(written)
  if (name.startsWith('x-forwarded-')) return name !== 'x-forwarded-for'
  return name === 'x-original-url' || name === 'x-rewrite-url'
}

type HeaderViews = Pick<IncomingMessage, 'headersDistinct' | 'headers' | 'rawHeaders'>

/** Copies of a message's headers, changed as `before` was changed into `after`. */
export function changedHeaders(
  message: Omit<HeaderViews, 'headersDistinct'>,
  before: Fields,
  after: Fields,
): HeaderViews {
  const changed = new Set([...before.names, ...after.names].filter((name) => before.get(name) !== after.get(name)))
  const added = after.only(changed)
  const kept = Object.entries(message.headers).filter(([name]) => !changed.has(name))
  const headers: IncomingHttpHeaders = { ...Object.fromEntries(kept), ...added.toObject() }
  const rawHeaders: string[] = []
  const headersDistinct: Record<string, string[]> = Object.create(null)
  const copy = (lines: readonly string[], isNew: boolean) => {
    for (let at = 0; at < lines.length; at += 2) {
      const [name, value] = [lines[at] as string, lines[at + 1] as string]
      const lowerName = name.toLowerCase()
      if (!isNew && changed.has(lowerName)) continue
      rawHeaders.push(name, value)
      headersDistinct[lowerName] ??= []
      headersDistinct[lowerName].push(value)
    }
  }
  copy(message.rawHeaders, false)
  copy(added.lines, true)
  return { headersDistinct, headers, rawHeaders }
}

/** A mounted handler's `url` is only the end of the path, so only its query can be replaced. */
export function withQueryOf(target: string, url: string): string {
  return pathOf(url) + target.slice(pathOf(target).length)
}

import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { Fields } from '../../http/fields.js'
import { splitList } from '../../http/list.js'
import { pathOf, queryOf } from '../../http/target.js'
import { dashed, type Hop } from '../../policy/forwarding.js'
import {
  type Gateway,
  isRejection,
  type Rejection,
  type Request,
  RequestHeaders,
  readRequest,
} from '../../policy/request.js'
import type { Rule } from '../../policy/rule.js'
import { wireRequest } from '../../transport/incoming.js'
import { maskedValues, sentFields } from './as-sent.js'
import { keyedByVary } from './outer-headers.js'
import { readAppHeaders } from './request-headers.js'

/** A request with what Express, Connect, cookie-parser and session middleware add to it. */
export interface AppMessage extends IncomingMessage {
  originalUrl?: string
  baseUrl?: string
  app?: { get?(setting: string): unknown; parent?: AppMessage['app'] }
  route?: { stack?: { method?: string; handle: unknown }[] }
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
  /** The client's raw headers, before any cache changed them. */
  sent: readonly string[]
}

/** What reading a request needs of the cache that it has reached. */
export interface Reader {
  engine: { gateway: Gateway }
  ruleFor(request: Request): Rule
}

/**
 * An app decides for itself which proxies to believe, so it gets the headers as they came.
 * Whatever they say of the route is in the key instead.
 */
class AppRequestHeaders extends RequestHeaders {
  readonly #gateway: Gateway

  constructor(received: Fields, hop: Hop, gateway: Gateway) {
    super(received, hop, gateway)
    this.#gateway = gateway
  }

  override get forwarded(): Fields {
    return this.received
  }

  override withHeaders(received: Fields): RequestHeaders {
    return new AppRequestHeaders(received, this.hop, this.#gateway)
  }
}

export function readAppRequest(
  incoming: AppMessage,
  response: ServerResponse,
  reader: Reader,
  sent: readonly string[] = incoming.rawHeaders,
): AppRequest | Rejection {
  const { gateway } = reader.engine
  const wire = wireRequest(incoming)
  const { lines, removed, changed } = readAppHeaders(incoming)
  wire.headers = new Fields(lines)
  const request = readRequest(wire, gateway)
  if (isRejection(request)) return request
  const { received, hop } = request.headers
  const told = routeAsTold(received)
  const { host } = incoming.headers
  const rewritten = rewrittenUrl(incoming)
  const varied = variedAhead(response, received)
  const masked =
    changed || sent !== incoming.rawHeaders
      ? maskedValues({
          sent: sentFields(sent),
          received,
          rule: reader.ruleFor(request),
          varied: varied?.map(([name]) => name) ?? [],
        })
      : undefined
  const plain = (told ?? rewritten ?? varied ?? removed ?? masked) === undefined && (host ?? hop.host) === hop.host
  const route = plain ? '' : JSON.stringify([host, told, rewritten, varied, removed, masked])
  hop.route = route
  request.headers = new AppRequestHeaders(received, hop, gateway)
  return { incoming, connection: incoming.socket, request, sent }
}

/** Inside a route, Express has chosen its handlers already. One that is for HEAD alone would fill the cache with no body. */
export function isBoundForHeadHandler(incoming: AppMessage): boolean {
  const stack = incoming.method === 'HEAD' ? incoming.route?.stack : undefined
  if (!Array.isArray(stack)) return false
  const servesGet = (handle: unknown) => stack.some((layer) => layer.method === 'get' && layer.handle === handle)
  return stack.some(({ method, handle }) => method === 'head' && !servesGet(handle))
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
function variedAhead(response: ServerResponse, received: Fields): [string, unknown][] | undefined {
  const vary = response.getHeader('vary')
  if (vary === undefined) return undefined
  const names = keyedByVary(new Fields(['Vary', String(vary)])).filter((name) => received.has(name))
  return names.length === 0 ? undefined : names.map((name) => [name, received.get(name)])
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

/** A mounted handler's `url` is only the end of the path, so only its query can be replaced. */
export function withQueryOf(target: string, url: string): string {
  return pathOf(url) + target.slice(pathOf(target).length)
}

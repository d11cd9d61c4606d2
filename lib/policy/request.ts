import { type AddressList, plainAddress } from '../http/address.js'
import { Fields } from '../http/fields.js'
import type { Body } from '../http/message.js'
import { isAuthority, splitAbsoluteUrl, type UrlParts } from '../http/target.js'
import { type CookieTreatment, treatCookies } from './cookies.js'
import { forwardedHeaders, type Hop, readHop } from './forwarding.js'
import { type HeaderSummary, summariseHeaders } from './header-summary.js'
import type { Rule } from './rule.js'

/** A request as a listener parsed it. */
export interface WireRequest {
  method: string
  target: string
  headers: readonly string[]
  /** The address at the other end of the connection. */
  peer: string
  secure: boolean
  body?: Body | undefined
}

/** How this node presents itself, and whom it believes. */
export interface Gateway {
  trustedProxies: AddressList
  /** Its line in `Via`: unique, so that a loop can be told from a chain of Larders. */
  via: string
}

/** Who is asking, and how: all of a request that follows from its headers and its connection. */
export class RequestHeaders {
  readonly received: Fields
  readonly hop: Hop
  readonly #gateway: Gateway
  #forwarded: Fields | undefined
  #summary: HeaderSummary | undefined
  #cookies: { rule: Rule; treatment: CookieTreatment } | undefined

  constructor(received: Fields, hop: Hop, gateway: Gateway) {
    this.received = received
    this.hop = hop
    this.#gateway = gateway
  }

  /** The headers as the origin is to get them. Most hits never need these. */
  get forwarded(): Fields {
    this.#forwarded ??= forwardedHeaders(this.received, this.hop, this.#gateway.via)
    return this.#forwarded
  }

  get summary(): HeaderSummary {
    this.#summary ??= summariseHeaders(this.received)
    return this.#summary
  }

  /** Kept for the last rule, since a sender lasts for as long as a connection repeats its headers. */
  cookiesUnder(rule: Rule): CookieTreatment {
    const { cookie } = this.summary
    if (cookie === undefined) return treatCookies(cookie, rule)
    if (this.#cookies?.rule !== rule) this.#cookies = { rule, treatment: treatCookies(cookie, rule) }
    return this.#cookies.treatment
  }

  /** The same client on the same connection, with other headers. */
  withHeaders(received: Fields): RequestHeaders {
    return new RequestHeaders(received, this.hop, this.#gateway)
  }
}

/** A request whose scheme, host and target are beyond doubt. `target` is a path and query, as sent. */
export interface Request extends UrlParts {
  method: string
  headers: RequestHeaders
  body: Body | undefined
}

/** A request that Larder answers without the cache or the origin. */
export interface Rejection {
  status: number
  reason: 'bad-request' | 'loop' | 'local'
  message: string
}

const badRequest = (message: string): Rejection => ({ status: 400, reason: 'bad-request', message })

/** The one place that decides whose request this is, so that Larder and the origin cannot disagree. */
export function readRequest(wire: WireRequest, gateway: Gateway): Request | Rejection {
  return readParsedRequest(wire, new Fields(wire.headers), gateway)
}

export function readParsedRequest(
  wire: Omit<WireRequest, 'headers'>,
  received: Fields,
  gateway: Gateway,
): Request | Rejection {
  const { method, body } = wire
  let headers = received
  let target = wire.target
  if (headers.all('host').length > 1) return badRequest('The request has more than one Host header.')
  if (target === '*' && method === 'OPTIONS') return { status: 204, reason: 'local', message: '' }
  if (!target.startsWith('/')) {
    // RFC 9112 §3.2.2: an absolute target replaces Host. It never chooses where the request goes.
    const url = splitAbsoluteUrl(target)
    if (url === undefined) return badRequest('The request target is neither a path nor an http URL.')
    headers = headers.with('Host', url.host)
    target = url.target
  }
  if (/[^\x21-\xff]|[#\x7f]/.test(target))
    return badRequest('The request target holds a "#", a space or a control character.')
  const coding = headers.get('transfer-encoding')
  if (coding !== undefined && coding.toLowerCase() !== 'chunked') {
    return { status: 501, reason: 'bad-request', message: 'The only transfer coding supported is chunked.' }
  }
  if (headers.get('via')?.includes(gateway.via)) {
    return { status: 508, reason: 'loop', message: 'The request came back to this proxy. Check its "origin" setting.' }
  }
  const hop = readHop(headers, { peer: plainAddress(wire.peer), secure: wire.secure }, gateway.trustedProxies)
  for (const host of [headers.get('host') ?? '', hop.host]) {
    if (host !== '' && !isAuthority(host)) return badRequest('The host is not a valid name or address.')
  }
  return {
    method,
    scheme: hop.scheme,
    host: hop.host,
    target,
    headers: new RequestHeaders(headers, hop, gateway),
    body,
  }
}

export function isRejection(value: Request | Rejection): value is Rejection {
  return 'reason' in value
}

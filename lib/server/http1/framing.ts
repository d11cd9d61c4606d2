// Decides where a request ends, and what may follow it on its connection (RFC 9112 §6 and §9).
import { tokenList } from '../../http/list.js'
import { badRequest, type Rejection, UNKNOWN_CODING } from '../../policy/request.js'
import { CHUNKS_IN_HTTP10, NO_HOST } from '../../transport/request-limits.js'
import { NO_CONNECT, UNKNOWN_EXPECTATION } from '../front.js'
import { BAD_TARGET, type ParsedHead } from './head-parser.js'

export interface Framing {
  bodyLength: number | 'chunked'
  /** True if the client lets the connection go on after the response. */
  keepAlive: boolean
  /** True if the client may hold its body back until it gets `100 Continue`. */
  expectsContinue: boolean
  /** True for a WebSocket handshake. The bytes after it are not HTTP. Any other upgrade is an ordinary request. */
  opensWebSocket: boolean
}

/** The targets that do not start with "/" (§3.2): "*", and a URL, which this matches up to its path. */
const OTHER_TARGET = /^(?:\*$|[a-z]+:\/\/[\w.~:[\]-]+(?:[/?]|$))/i
/** At most 15 digits count, so that the number is exact. */
const LENGTH = /^0*\d{1,15}$/
const BAD_LENGTH = badRequest('The request must have at most one Content-Length, and it must be a number.')
const LENGTH_AND_CHUNKS = badRequest('The request has both Content-Length and Transfer-Encoding.')
const NOT_CHUNKED = badRequest('The last transfer coding of a request must be chunked.')

export function readFraming({ method, target, minorVersion, headers, text }: ParsedHead): Framing | Rejection {
  let hasHost = false
  let hasLength = false
  let hasCoding = false
  let hasExpect = false
  let options = ''
  const { names } = headers
  for (let at = 0; at < names.length; at++) {
    const name = names[at]
    if (name === 'host') hasHost = true
    else if (name === 'content-length') hasLength = true
    else if (name === 'transfer-encoding') hasCoding = true
    else if (name === 'expect') hasExpect = true
    // Old clients send Proxy-Connection for the same purpose, and llhttp heeds it.
    else if (name === 'connection' || name === 'proxy-connection') options += `,${headers.valueAt(at)}`
  }
  if (method === 'CONNECT') return NO_CONNECT
  if (target[0] !== '/' && !OTHER_TARGET.test(target)) return BAD_TARGET
  if (minorVersion === 1 && !hasHost) return NO_HOST

  let bodyLength: Framing['bodyLength'] = 0
  if (hasCoding) {
    if (hasLength) return LENGTH_AND_CHUNKS
    if (minorVersion === 0) return CHUNKS_IN_HTTP10
    const codings = headers.get('transfer-encoding')?.toLowerCase()
    if (codings !== 'chunked') return isChunkedLast(tokenList(codings)) ? UNKNOWN_CODING : NOT_CHUNKED
    bodyLength = 'chunked'
  } else if (hasLength) {
    const length = headers.get('content-length') ?? ''
    if (!LENGTH.test(length)) return BAD_LENGTH
    bodyLength = Number(length)
  }

  // RFC 9110 §10.1.1: an expectation in HTTP/1.0 is ignored.
  const expectsContinue = hasExpect && minorVersion === 1
  if (expectsContinue && !/\b100-continue\b/i.test(headers.get('expect') ?? '')) return UNKNOWN_EXPECTATION
  if (options === '') return { bodyLength, keepAlive: minorVersion === 1, expectsContinue, opensWebSocket: false }

  // "close" counts however oddly it is written, since closing is always safe.
  const keepAlive = !/\bclose\b/i.test(options) && (minorVersion === 1 || asksToKeepAlive(options, text))
  const mayUpgrade =
    method === 'GET' && minorVersion === 1 && bodyLength === 0 && /,[ \t]*upgrade *(?:,|$)/i.test(options)
  const opensWebSocket = mayUpgrade && headers.get('upgrade')?.toLowerCase() === 'websocket'
  return { bodyLength, keepAlive, expectsContinue, opensWebSocket }
}

/** Some versions of llhttp overlook a "keep-alive" that a tab follows, and so take no further request. */
function asksToKeepAlive(options: string, head: string): boolean {
  return /,[ \t]*keep-alive *(?:,|$)/i.test(options) && !/keep-alive *\t/i.test(head)
}

function isChunkedLast(codings: readonly string[]): boolean {
  return codings.length > 1 && codings.indexOf('chunked') === codings.length - 1
}

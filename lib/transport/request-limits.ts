// The limits and rules that a request's head must meet, whichever parser has read it.
import type { IncomingMessage, Server } from 'node:http'
import { badRequest, type Rejection, refusal } from '../policy/request.js'
import { type Incoming, isHttp2 } from './incoming.js'

export const LARGEST_REQUEST_HEAD = 64 * 1024
/** A `node:http` server silently drops header lines past its `maxHeadersCount`. */
const DEFAULT_MAX_HEADERS_COUNT = 1000

export const HEAD_TOO_LARGE = refusal(431, 'The limit for a request line and its headers is 64KB.')
export const UNKNOWN_VERSION = refusal(505, 'This connection speaks HTTP/1.1 and HTTP/1.0.')
/** RFC 9112 §3.2. */
export const NO_HOST = badRequest('The request has no Host header.')
/** RFC 9112 §6.1. */
export const CHUNKS_IN_HTTP10 = badRequest('HTTP/1.0 has no Transfer-Encoding.')

/** Rejects requests that the parsers of Node.js accept, but that are too large or have a doubtful length or host. */
export function checkRequestHead(incoming: Incoming): Rejection | undefined {
  if (headSize(incoming) > LARGEST_REQUEST_HEAD) return HEAD_TOO_LARGE
  if (isHttp2(incoming)) return undefined
  const { headers, httpVersionMajor, httpVersionMinor } = incoming
  if (httpVersionMajor !== 1) return UNKNOWN_VERSION
  if (mayHaveLostHeaders(incoming)) return refusal(431, 'The request has more header lines than this server reads.')
  if (httpVersionMinor > 0 && headers.host === undefined) return NO_HOST
  if (httpVersionMinor === 0 && headers['transfer-encoding'] !== undefined) return CHUNKS_IN_HTTP10
  return undefined
}

/** The parser's own limit leaves out separators and line ends, and so lets several times the size through. */
export function headSize({
  method = '',
  url = '',
  rawHeaders,
}: Pick<Incoming, 'method' | 'url' | 'rawHeaders'>): number {
  let size = method.length + url.length + '  HTTP/1.1\r\n\r\n'.length
  for (const text of rawHeaders) size += text.length + 2
  return size
}

function mayHaveLostHeaders({ socket, rawHeaders }: IncomingMessage): boolean {
  const most = (socket as { server?: Server }).server?.maxHeadersCount ?? DEFAULT_MAX_HEADERS_COUNT
  return most > 0 && rawHeaders.length >= most * 2
}

import type { IncomingMessage, Server } from 'node:http'
import type { Rejection } from '../policy/request.js'
import { type Incoming, isHttp2 } from './incoming.js'

export const LARGEST_REQUEST_HEAD = 64 * 1024
/** Past its `maxHeadersCount`, a server of `node:http` drops header lines without a word. */
const DEFAULT_MAX_HEADERS_COUNT = 1000

export const refusal = (status: number, message: string): Rejection => ({ status, reason: 'bad-request', message })

export const HEAD_TOO_LARGE = refusal(431, 'The limit for a request line and its headers is 64KB.')

/** What the parsers of Node.js let through, although it leaves a request's length or host in doubt. */
export function checkRequestHead(incoming: Incoming): Rejection | undefined {
  if (headSize(incoming) > LARGEST_REQUEST_HEAD) return HEAD_TOO_LARGE
  if (isHttp2(incoming)) return undefined
  const { headers, httpVersionMajor, httpVersionMinor } = incoming
  if (httpVersionMajor !== 1) return refusal(505, 'This connection speaks HTTP/1.1 and HTTP/1.0.')
  if (mayHaveLostHeaders(incoming)) return refusal(431, 'The request has more header lines than this server reads.')
  // RFC 9112 §3.2 and §6.1.
  if (httpVersionMinor > 0 && headers.host === undefined) return refusal(400, 'The request has no Host header.')
  if (httpVersionMinor === 0 && headers['transfer-encoding'] !== undefined) {
    return refusal(400, 'HTTP/1.0 has no Transfer-Encoding.')
  }
  return undefined
}

/** The parser's own limit leaves out separators and line ends, and so lets several times the size through. */
function headSize({ method = '', url = '', rawHeaders }: Incoming): number {
  let size = method.length + url.length + '  HTTP/1.1\r\n\r\n'.length
  for (const text of rawHeaders) size += text.length + 2
  return size
}

function mayHaveLostHeaders({ socket, rawHeaders }: IncomingMessage): boolean {
  const most = (socket as { server?: Server }).server?.maxHeadersCount ?? DEFAULT_MAX_HEADERS_COUNT
  return most > 0 && rawHeaders.length >= most * 2
}

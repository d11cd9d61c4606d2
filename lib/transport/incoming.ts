// Converts a request of `node:http` or `node:http2` into the engine's `WireRequest`.

import type { IncomingMessage } from 'node:http'
import type { Http2ServerRequest, ServerHttp2Stream } from 'node:http2'
import { PassThrough, type Readable } from 'node:stream'
import type { TLSSocket } from 'node:tls'
import { Peer } from '../http/address.js'
import { combine, Fields } from '../http/fields.js'
import type { WireRequest } from '../policy/request.js'

export type Incoming = IncomingMessage | Http2ServerRequest

/** The version alone does not tell: the HTTP/1 parser accepts a request line that says "HTTP/2.0". */
export function isHttp2(incoming: Incoming): incoming is Http2ServerRequest {
  return incoming.httpVersionMajor === 2 && 'stream' in incoming
}

/** A request of `node:http` or `node:http2`, as the engine reads it. */
export function wireRequest(incoming: Incoming): WireRequest {
  const { socket } = incoming
  const http2 = isHttp2(incoming)
  return {
    method: incoming.method ?? 'GET',
    // A router that mounts a handler under a path takes that path off `url`.
    target: (incoming as { originalUrl?: string }).originalUrl ?? incoming.url ?? '/',
    headers: http2 ? http1Headers(incoming.rawHeaders) : new Fields(incoming.rawHeaders),
    peer: new Peer(socket.remoteAddress, (socket as TLSSocket).encrypted === true),
    body: http2 ? http2Body(incoming.stream, incoming.headers['content-length'], incoming) : http1Body(incoming),
  }
}

function http1Body(incoming: IncomingMessage): Readable | undefined {
  const { headers } = incoming
  return headers['transfer-encoding'] !== undefined || Number(headers['content-length'] ?? 0) > 0 ? incoming : undefined
}

/**
 * The headers of an HTTP/2 request, as HTTP/1.1 would have them (RFC 9113 §8.2.3 and §8.3.1).
 * A `Host` that differs from `:authority` stays beside it, so that the request is refused for having two.
 */
export function http1Headers(rawHeaders: readonly string[]): Fields {
  const lines: string[] = []
  let authority: string | undefined
  let cookie: string | undefined
  // The protocol puts pseudo-headers first, and has all names in lower case.
  for (let at = 0; at < rawHeaders.length; at += 2) {
    const name = rawHeaders[at] as string
    const value = rawHeaders[at + 1] as string
    if (name === ':authority') {
      authority = value
      lines.push('host', value)
    } else if (name === 'cookie') {
      cookie = combine(name, cookie, value)
    } else if (name[0] !== ':' && !(name === 'host' && value.toLowerCase() === authority?.toLowerCase())) {
      lines.push(name, value)
    }
  }
  if (cookie !== undefined) lines.push('cookie', cookie)
  return new Fields(lines)
}

/** The body that `source` gives. It fails if the stream is reset, where Node.js would end it as if it were whole. */
export function http2Body(
  stream: ServerHttp2Stream,
  length: string | undefined,
  source: Readable,
): Readable | undefined {
  if (stream.endAfterHeaders || length === '0') return undefined
  let piped = false
  // Nothing is taken from the source until somebody reads, because an app behind the middleware reads it for itself.
  const body = new PassThrough({
    read(size) {
      if (!piped) source.pipe(body)
      piped = true
      PassThrough.prototype._read.call(body, size)
    },
  })
  body.on('error', () => {})
  stream.once('trailers', (_trailers: unknown, _flags: number, rawTrailers?: string[]) => {
    Object.assign(body, { rawTrailers })
  })
  stream.once('aborted', () => body.destroy(new Error('The client reset the stream.')))
  return body
}

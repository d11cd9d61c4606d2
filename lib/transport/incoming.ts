import type { IncomingMessage } from 'node:http'
import type { Http2ServerRequest } from 'node:http2'
import { PassThrough, type Readable } from 'node:stream'
import type { TLSSocket } from 'node:tls'
import { Fields } from '../http/fields.js'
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
    headers: http2 ? http1Headers(incoming) : incoming.rawHeaders,
    peer: socket.remoteAddress ?? '',
    secure: (socket as TLSSocket).encrypted === true,
    body: http2 ? http2Body(incoming) : http1Body(incoming),
  }
}

function http1Body(incoming: IncomingMessage): Readable | undefined {
  const { headers } = incoming
  return headers['transfer-encoding'] !== undefined || Number(headers['content-length'] ?? 0) > 0 ? incoming : undefined
}

/** RFC 9113 §8.2.3 and §8.3.1. A `Host` that differs from `:authority` stays beside it, to be refused as a second one. */
function http1Headers({ rawHeaders }: Http2ServerRequest): readonly string[] {
  const received = new Fields(rawHeaders)
  const authority = received.get(':authority')
  const repeatsAuthority = (name: string, value: string) =>
    name === 'host' && value.toLowerCase() === authority?.toLowerCase()
  const { lines } = received
    .filter((name, value) => !name.startsWith(':') && !repeatsAuthority(name, value))
    .with('cookie', received.get('cookie'))
  return authority === undefined ? lines : ['host', authority, ...lines]
}

/** Node.js ends the request of a stream that was reset as if it were whole. This one fails instead. */
function http2Body(incoming: Http2ServerRequest): Readable | undefined {
  if (incoming.stream.endAfterHeaders || incoming.headers['content-length'] === '0') return undefined
  let piped = false
  // Nothing is taken from the request until somebody reads: as middleware, the app reads it for itself.
  const body = new PassThrough({
    read(size) {
      if (!piped) incoming.pipe(body)
      piped = true
      PassThrough.prototype._read.call(body, size)
    },
  })
  body.on('error', () => {})
  incoming.stream.once('trailers', () => Object.assign(body, { rawTrailers: incoming.rawTrailers }))
  incoming.once('aborted', () => body.destroy(new Error('The client reset the stream.')))
  return body
}

import type { IncomingMessage } from 'node:http'
import type { TLSSocket } from 'node:tls'
import type { WireRequest } from '../policy/request.js'

/** A request of `node:http`, as the engine reads it. */
export function wireRequest(incoming: IncomingMessage): WireRequest {
  const { socket, headers } = incoming
  const hasBody = headers['transfer-encoding'] !== undefined || Number(headers['content-length'] ?? 0) > 0
  return {
    method: incoming.method ?? 'GET',
    target: incoming.url ?? '/',
    headers: incoming.rawHeaders,
    peer: socket.remoteAddress ?? '',
    secure: (socket as TLSSocket).encrypted === true,
    body: hasBody ? incoming : undefined,
  }
}

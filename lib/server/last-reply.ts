import { STATUS_CODES } from 'node:http'
import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import type { Reply } from '../engine/reply.js'
import { formatHead } from '../http/head.js'

/** Closing on unread input resets the connection, and the client might lose the answer. */
export const LINGER_MS = 2000

/** Writes one of Larder's own replies straight to a connection that has no response object, and closes it. */
export function endWith(socket: Duplex, { status, headers, body }: Reply): void {
  if (!socket.writable) return
  const lines = [...headers, 'Date', new Date().toUTCString(), 'Connection', 'close']
  socket.write(formatHead(`HTTP/1.1 ${status} ${STATUS_CODES[status]}`, lines), 'latin1')
  socket.end(body).resume()
  destroyLater(socket)
}

/**
 * Node.js has ended the socket behind its last response, and would close it at once, though an upload or a pipelined
 * request may be on its way (RFC 9112 §9.6).
 */
export function linger(socket: Socket): void {
  socket.off('finish', socket.destroy)
  destroyLater(socket)
}

/** For a socket that has been ended: gives its client time to close it first. */
export function destroyLater(socket: Duplex, milliseconds = LINGER_MS): void {
  if (socket.destroyed) return
  const timer = setTimeout(() => socket.destroy(), milliseconds).unref()
  socket.once('close', () => clearTimeout(timer))
}

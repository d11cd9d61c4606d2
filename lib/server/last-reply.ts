import { STATUS_CODES } from 'node:http'
import type { Duplex } from 'node:stream'
import type { Reply } from '../engine/reply.js'
import { formatHead } from '../http/head.js'

/** Closing on unread input resets the connection, and the client might lose the answer. */
const LINGER_MS = 2000

/** Writes one of Larder's own replies straight to a connection that has no response object, and closes it. */
export function endWith(socket: Duplex, { status, headers, body }: Reply): void {
  if (!socket.writable) return
  const lines = [...headers, 'Date', new Date().toUTCString(), 'Connection', 'close']
  socket.write(formatHead(`HTTP/1.1 ${status} ${STATUS_CODES[status]}`, lines), 'latin1')
  socket.end(body).resume()
  const timer = setTimeout(() => socket.destroy(), LINGER_MS).unref()
  socket.once('close', () => clearTimeout(timer))
}

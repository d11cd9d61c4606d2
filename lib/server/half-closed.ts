import type { ServerResponse } from 'node:http'
import type { Socket } from 'node:net'

const LOOK_MS = 250
/** Every HTTP/1 response starts with this, whatever it turns out to be. */
const FIRST_BYTE = 'H'

type Write = (chunk: string | Buffer, ...rest: never[]) => boolean

/**
 * For a client that has closed its sending side, while `queue` holds responses for it. It may be waiting, or it may
 * have left: only writing tells. One that has left answers any byte with a reset.
 */
export function closeIfGone(socket: Socket, queue: readonly ServerResponse[]): void {
  if (queue.length === 0 || socket.destroyed) return
  const writtenBefore = socket.bytesWritten
  const look = () => {
    if (!socket.writable || socket.writableLength > 0) return
    const [response] = queue
    if (response === undefined || wasReset(socket)) socket.destroy()
    else if (socket.bytesWritten > writtenBefore) return
    else if (!response.headersSent) sendFirstByteEarly(socket)
    // Within a response there is no byte to spare. But a client that waits closes its side before one begins.
    else socket.destroy()
  }
  const timer = setInterval(look, LOOK_MS).unref()
  socket.once('close', () => clearInterval(timer))
}

/** Node.js has stopped reading, so no event tells. A reset socket has no peer, but `remoteAddress` remembers it. */
function wasReset(socket: Socket): boolean {
  const handle = (socket as { _handle?: { getpeername?(into: object): number } })._handle
  return (handle?.getpeername?.({}) ?? 0) !== 0
}

/** Leaves that byte out of the next write, so that the client gets the very bytes that it would have got. */
function sendFirstByteEarly(socket: Socket): void {
  const write = socket.write.bind(socket) as Write
  write(FIRST_BYTE)
  const withoutFirstByte: Write = (chunk, ...rest) => {
    if (chunk.length > 0) Object.assign(socket, { write })
    return write(typeof chunk === 'string' ? chunk.slice(1) : chunk.subarray(1), ...rest)
  }
  Object.assign(socket, { write: withoutFirstByte })
}

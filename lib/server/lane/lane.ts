import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import type { Engine } from '../../engine/engine.js'
import { LaneConnection, type LaneContext } from './connection.js'
import { DirectSocket } from './direct-socket.js'

/**
 * Puts the hit lane in front of a plain `node:http` server, which alone costs more for each request than all of nginx.
 * A connection on which every request is a hit is never shown to `node:http`, so its end is seen to here.
 */
export class Lane {
  readonly #server: Server
  readonly #context: LaneContext
  readonly #connections = new Map<Socket, LaneConnection>()

  /** The server's timeouts must be set already. `onSocket` hears of every connection, and `node:http` only of some. */
  constructor(server: Server, engine: Engine, onSocket: (socket: Socket) => void) {
    const readers = server.listeners('connection')
    this.#server = server
    this.#context = {
      engine,
      headEnd: `Connection: keep-alive\r\nKeep-Alive: timeout=${Math.floor(server.keepAliveTimeout / 1000)}\r\n\r\n`,
      idleTimeout: server.keepAliveTimeout,
      closing: false,
      introduce(socket) {
        socket.setTimeout(0)
        for (const reader of readers) reader.call(server, socket)
        // With a 'data' listener, node:http reads the stream, which the lane feeds, and no longer the descriptor.
        const feed = () => {}
        socket.on('data', feed).off('data', feed)
      },
    }
    Object.assign(server, { pauseOnConnect: true })
    server.removeAllListeners('connection').on('connection', (accepted: Socket) => {
      const connection = DirectSocket.canAdopt(accepted) ? new LaneConnection(accepted, this.#context) : undefined
      onSocket(connection?.socket ?? accepted)
      if (connection) this.#watch(connection)
      else for (const reader of readers) reader.call(server, accepted.resume())
    })
    server.prependListener('request', ({ socket }: IncomingMessage, response: ServerResponse) => {
      const connection = this.#connections.get(socket)
      if (connection) response.on('close', connection.onResponseDone)
    })
  }

  /** Answers no more requests, and closes its own connections once they have been sent what they are owed. */
  drain(): void {
    this.#context.closing = true
    for (const [socket, { introduced }] of this.#connections) if (!introduced) socket.destroySoon()
  }

  #watch(connection: LaneConnection): void {
    const { socket } = connection
    this.#connections.set(socket, connection)
    socket.once('close', () => this.#connections.delete(socket))
    socket.on('error', () => {})
    socket.on('end', () => connection.introduced || socket.end())
    socket.setTimeout(this.#server.headersTimeout).on('timeout', () => {
      if (connection.introduced) return
      const silence = Object.assign(new Error('Request timeout'), { code: 'ERR_HTTP_REQUEST_TIMEOUT' })
      if (connection.answered || !this.#server.emit('clientError', silence, socket)) socket.destroy()
    })
  }
}

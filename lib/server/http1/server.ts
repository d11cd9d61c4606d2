// Larder's own HTTP/1.1 server, for plain and TLS sockets alike.
//
// `node:http` costs more for each request than all of nginx does, and it refuses methods that it does not know.
import type { Socket } from 'node:net'
import type { Front } from '../front.js'
import type { ClientTimeouts } from '../limits.js'
import { type ConnectionSettings, Http1Connection } from './connection.js'

/** A timeout can be late by twice this. */
const LONGEST_CHECK_INTERVAL_MS = 500

export class Http1Server {
  readonly #settings: ConnectionSettings
  readonly #connections = new Set<Http1Connection>()
  readonly #timer: NodeJS.Timeout

  constructor(front: Front, timeouts: ClientTimeouts, directIo: boolean) {
    const keepAliveLines = `Connection: keep-alive\r\nKeep-Alive: timeout=${Math.floor(timeouts.idle / 1000)}\r\n\r\n`
    this.#settings = { front, timeouts, directIo, keepAliveLines, draining: false }
    const interval = Math.min(LONGEST_CHECK_INTERVAL_MS, timeouts.head / 8, timeouts.idle / 8)
    this.#timer = setInterval(() => this.#checkTimeouts(), interval).unref()
  }

  /** True if any response is under way that will end by itself. */
  get busy(): boolean {
    return [...this.#connections].some((connection) => connection.busy)
  }

  accept(socket: Socket): void {
    // A client may close its sending side and still wait for its responses.
    socket.allowHalfOpen = true
    const connection = new Http1Connection(socket, this.#settings)
    this.#connections.add(connection)
    socket.on('close', () => this.#connections.delete(connection))
  }

  /** From now on, the last response on each connection closes it. */
  drain(): void {
    this.#settings.draining = true
  }

  close(): void {
    clearInterval(this.#timer)
  }

  #checkTimeouts(): void {
    const now = performance.now()
    for (const connection of this.#connections) connection.checkTimeout(now)
  }
}

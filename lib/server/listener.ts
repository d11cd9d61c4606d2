import { createServer, type Server as HttpServer, type ServerOptions } from 'node:http'
import { Server, type Socket } from 'node:net'
import { setTimeout as pause } from 'node:timers/promises'
import type { Engine } from '../engine/engine.js'
import { LARGEST_REQUEST_HEAD } from '../transport/request-limits.js'
import type { Certificate } from './certificate.js'
import { Connections } from './connections.js'
import type { Front } from './front.js'
import { Http1Service } from './http1.js'
import { Lane } from './lane/lane.js'
import { type ClientTimeouts, DRAIN_POLL_MS, timeoutOptions } from './limits.js'
import { SecureService } from './secure.js'

export interface ListenerOptions {
  timeouts: ClientTimeouts
  certificate: Certificate | undefined
  /** Whose hits the lane is to answer. There is no lane under TLS. */
  lane: Engine | undefined
}

/** The public listener, plain or with TLS: its server, and its drain. */
export class Listener {
  readonly server: HttpServer
  readonly secure: SecureService | undefined
  readonly #http1: Http1Service
  readonly #connections: Connections
  readonly #lane: Lane | undefined

  constructor(front: Front, { timeouts, certificate, lane }: ListenerOptions) {
    const options: ServerOptions = {
      ...timeoutOptions(timeouts),
      maxHeaderSize: LARGEST_REQUEST_HEAD,
      // An upload may take as long as it moves. One that stops runs into the origin's deadline.
      requestTimeout: 0,
      // Refused by `screen` instead, with a Cache-Status.
      requireHostHeader: false,
      // Whatever NODE_OPTIONS says.
      insecureHTTPParser: false,
    }
    this.secure = certificate && new SecureService(front, { timeouts, certificate, http1: options })
    this.server = this.secure?.server ?? createServer(options)
    this.#http1 = new Http1Service(this.server, front, this.secure ? 'secureConnection' : 'connection')
    this.#connections = new Connections(timeouts.send)
    const track = (socket: Socket) => this.#connections.add(socket)
    if (lane && !certificate) this.#lane = new Lane(this.server, lane, track)
    else this.server.on('connection', track)
  }

  get #busy(): boolean {
    return this.#http1.busy || this.secure?.busy === true || this.#connections.sending
  }

  /**
   * Takes no more connections, and gives the requests under way some time to finish.
   * What is left then, such as idle connections, event streams and WebSockets, is closed.
   */
  async drain(milliseconds: number): Promise<void> {
    // The `close` of node:http would also cut off responses that are complete but not yet sent.
    Server.prototype.close.call(this.server)
    this.#http1.drain()
    this.secure?.drain()
    const deadline = performance.now() + milliseconds
    // Requests that have arrived, but have not been read yet, count as under way.
    await pause(DRAIN_POLL_MS)
    this.#lane?.drain()
    while (performance.now() < deadline && this.#busy) await pause(DRAIN_POLL_MS)
    this.#connections.destroy()
    this.server.close()
  }
}

// The public listener. It accepts plain or TLS connections, and hands each to the server for its protocol.
import { createServer as createPlainServer, type Server } from 'node:net'
import { setTimeout as pause } from 'node:timers/promises'
import { createServer as createTlsServer, type Server as TlsServer } from 'node:tls'
import type { Certificate } from './certificate.js'
import { Connections } from './connections.js'
import type { Front } from './front.js'
import { Http1Server } from './http1/server.js'
import { Http2Server } from './http2/server.js'
import { type ClientTimeouts, DRAIN_POLL_MS } from './limits.js'

export interface ListenerOptions {
  timeouts: ClientTimeouts
  certificate: Certificate | undefined
  directIo: boolean
}

export class Listener {
  readonly server: Server
  readonly #tls: TlsServer | undefined
  readonly #http1: Http1Server
  readonly #http2: Http2Server | undefined
  readonly #connections: Connections

  constructor(front: Front, { timeouts, certificate, directIo }: ListenerOptions) {
    const http1 = new Http1Server(front, timeouts, directIo)
    this.#http1 = http1
    this.#connections = new Connections(timeouts.send)
    if (certificate) {
      const http2 = new Http2Server(front, timeouts)
      this.#http2 = http2
      // Browsers open WebSockets over HTTP/1.1, on a connection of their own.
      const options = { ALPNProtocols: ['h2', 'http/1.1', 'http/1.0'], handshakeTimeout: timeouts.head, noDelay: true }
      this.#tls = createTlsServer({ ...options, ...certificate }, (socket) => {
        if (socket.alpnProtocol === 'h2') http2.accept(socket)
        else http1.accept(socket)
      })
      // Node.js leaves a socket open when its handshake times out.
      this.#tls.on('tlsClientError', (_error, socket) => socket.destroy())
    }
    this.server = this.#tls ?? createPlainServer({ noDelay: true }, (socket) => http1.accept(socket))
    this.server.on('connection', (socket) => this.#connections.add(socket))
  }

  /** It applies to new connections. */
  useCertificate(certificate: Certificate): void {
    this.#tls?.setSecureContext(certificate)
  }

  get #busy(): boolean {
    return this.#http1.busy || this.#http2?.busy === true || this.#connections.sending
  }

  /**
   * Takes no more connections, and gives the requests under way some time to finish.
   * What is left then, such as idle connections, event streams and WebSockets, is closed.
   */
  async drain(milliseconds: number): Promise<void> {
    this.server.close()
    this.#http1.drain()
    this.#http2?.drain()
    const deadline = performance.now() + milliseconds
    // Requests that have arrived, but have not been read yet, count as under way.
    await pause(DRAIN_POLL_MS)
    while (performance.now() < deadline && this.#busy) await pause(DRAIN_POLL_MS)
    this.#connections.destroy()
    this.#http1.close()
    this.#http2?.close()
  }
}

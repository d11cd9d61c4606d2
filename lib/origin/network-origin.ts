// Balances requests over the servers of an origin, and retries once if a connection fails.
import type { OriginConfig } from '../config/config.js'
import { isSafeMethod } from '../http/message.js'
import type { Origin, OriginRequest, OriginResponse, Waiter } from './origin.js'
import { OriginServer, type ServerOptions } from './server.js'
import { openTunnel, type TunnelRequest, type TunnelResult } from './tunnel.js'

const isIdempotent = (method: string) => isSafeMethod(method) || method === 'PUT' || method === 'DELETE'

/** An origin on the network: one or more servers, taken in turn. */
export class NetworkOrigin implements Origin {
  readonly repeatable = true
  readonly hasReadRequest = false
  readonly servers: readonly OriginServer[]
  #turn = -1

  constructor(config: OriginConfig, options: ServerOptions = {}) {
    this.servers = config.urls.map((url) => new OriginServer(url, config, options))
  }

  fetch(request: OriginRequest, waiter: Waiter): Promise<OriginResponse> {
    const retryable = request.body === undefined && isIdempotent(request.method)
    const server = this.#next(retryable)
    const exchange = server.send(request, waiter)
    if (!retryable) return exchange.response
    return exchange.response.catch((error: unknown) => {
      if (!exchange.connectionFailed) throw error
      return this.#insteadOf(server).send(request, waiter).response
    })
  }

  /**
   * Passes a WebSocket handshake on, and takes the socket over. It never rejects: it resolves once the client has been
   * answered, by the origin or with a 502 or 504. The tunnel then lasts until either side closes, or `destroy`.
   */
  tunnel(request: TunnelRequest): Promise<TunnelResult> {
    const server = this.#next(true)
    return openTunnel(request, server, () => this.#insteadOf(server))
  }

  destroy(): void {
    for (const server of this.servers) server.destroy()
  }

  #at(turn: number): OriginServer {
    return this.servers[turn % this.servers.length] as OriginServer
  }

  /** The next server that is up. If all are down, the next one is tried anyway, because it might work. */
  #next(retryable: boolean): OriginServer {
    const count = this.servers.length
    let step = 1
    while (step <= count && !this.#at(this.#turn + step).health.admits(retryable)) step++
    this.#turn = (this.#turn + step) % count
    return this.#at(this.#turn)
  }

  /** The server on which to retry. Choosing it does not advance the round robin. */
  #insteadOf(failed: OriginServer): OriginServer {
    const at = this.servers.indexOf(failed)
    const failedLast = this.servers.map((_server, step) => this.#at(at + 1 + step))
    return failedLast.find((server) => server.health.up) ?? this.#at(at + 1)
  }
}

import type { OriginConfig } from '../config/config.js'
import { isSafeMethod } from '../http/message.js'
import { type Origin, OriginError, type OriginRequest, type OriginResponse, type Waiter } from './origin.js'
import { OriginServer } from './server.js'

const isIdempotent = (method: string) => isSafeMethod(method) || method === 'PUT' || method === 'DELETE'

/** An origin on the network: one or more servers, taken in turn. */
export class NetworkOrigin implements Origin {
  readonly repeatable = true
  readonly hasReadRequest = false
  readonly #servers: OriginServer[]
  #turn = 0

  constructor(config: OriginConfig) {
    this.#servers = config.urls.map((url) => new OriginServer(url, config))
  }

  /** The server whose turn it is. */
  pick(avoid?: OriginServer): OriginServer {
    this.#turn = (this.#turn + 1) % this.#servers.length
    const server = this.#servers[this.#turn] as OriginServer
    return server === avoid && this.#servers.length > 1 ? this.pick() : server
  }

  async fetch(request: OriginRequest, waiter: Waiter): Promise<OriginResponse> {
    const server = this.pick()
    const exchange = server.send(request, waiter)
    try {
      return await exchange.response
    } catch (error) {
      const connectionFailed = error instanceof OriginError && error.cause !== undefined && error.kind !== 'cancelled'
      if (!connectionFailed || exchange.heard || request.body !== undefined || !isIdempotent(request.method))
        throw error
      return this.pick(server).send(request, waiter).response
    }
  }

  /** Lets requests under way finish. */
  async close(): Promise<void> {
    await Promise.allSettled(this.#servers.map((server) => server.close()))
  }

  async destroy(): Promise<void> {
    await Promise.allSettled(this.#servers.map((server) => server.destroy()))
  }
}

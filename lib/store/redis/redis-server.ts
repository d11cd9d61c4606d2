import type { CacheConfig } from '../../config/config.js'
import { Connection, type Endpoint } from './connection.js'
import { Sentinels } from './sentinels.js'

type RedisConfig = NonNullable<CacheConfig['redis']>

const LEAST_PATIENCE_MS = 2000

/** The Redis of one cache, whether a single server, a Cluster or a master behind Sentinel. */
export class RedisServer {
  /** Of every key. */
  readonly prefix: string
  readonly patience: number
  readonly #config: RedisConfig
  readonly #sentinels: Sentinels | undefined
  readonly #connections: Connection[] = []

  constructor(config: RedisConfig, cache: string) {
    this.#config = config
    this.prefix = `${config.namespace}:${encodeURIComponent(cache)}:`
    this.patience = Math.max(config.timeout, LEAST_PATIENCE_MS)
    this.#sentinels =
      config.sentinel &&
      new Sentinels(config.sentinel, () => {
        for (const connection of this.#connections) connection.drop()
      })
  }

  connection(): Connection {
    const connection = new Connection(() => this.#locate(), this.patience)
    this.#connections.push(connection)
    return connection
  }

  close(): void {
    this.#sentinels?.close()
    for (const connection of this.#connections) connection.close()
  }

  async #locate(): Promise<Endpoint> {
    const { url, cluster = [] } = this.#config
    if (this.#sentinels) return { url: await this.#sentinels.master() }
    return url === undefined ? { cluster } : { url }
  }
}

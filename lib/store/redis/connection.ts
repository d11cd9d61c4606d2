import { setMaxListeners } from 'node:events'
import { ignore, NoAnswer, within } from '../../util/time-limit.js'
import { type Address, clientOptions, clusterOptions } from './client-options.js'

export type Command = (string | Buffer)[]

/** Where to connect: one server, or some nodes of a Cluster. */
export type Endpoint = { url: string } | { cluster: string[] }

interface Link {
  send(key: string, command: Command): Promise<unknown>
  end(): void
}

const CONNECT_MS = 2000
const RECONNECT_MS = 200
/** Has RESP's bulk strings, whose mark is "$", read as bytes. */
const AS_BYTES = { typeMapping: { ['$'.charCodeAt(0)]: Buffer } }
/** Errors that the server answers with, after which the connection is as good as before. */
const PLAIN_REFUSAL = /^(?:OOM|ERR|WRONGTYPE|NOPERM|MISCONF|BUSY|LOADING|TRYAGAIN)\b(?!.*READONLY)/

/**
 * A connection to Redis that queues nothing and replays nothing. Once it has failed or gone silent it is thrown away,
 * and a later command makes a new one.
 */
export class Connection {
  readonly #locate: () => Promise<Endpoint>
  readonly #patience: number
  #link: Promise<Link> | undefined
  #abort = new AbortController()
  /** The nodes that a Cluster named last. After a failover, those in the config may all be gone. */
  #members: Address[] = []
  #failure: unknown
  #retryAt = 0

  /** `patience` is how long a command may go unanswered before the connection counts as dead. */
  constructor(locate: () => Promise<Endpoint>, patience: number) {
    this.#locate = locate
    this.#patience = patience
  }

  async open(): Promise<void> {
    await this.#connected()
  }

  /** `key` chooses the node of a Cluster. */
  async send(key: string, command: Command): Promise<unknown> {
    const connected = this.#connected()
    const link = await connected
    try {
      return await within(this.#patience, link.send(key, command))
    } catch (error) {
      const refused = error instanceof Error && !(error instanceof NoAnswer) && PLAIN_REFUSAL.test(error.message)
      if (!refused && this.#link === connected) this.drop()
      throw error
    }
  }

  /** The whole script is sent each time: a retry after NOSCRIPT would change the order of commands. */
  run(script: string, keys: [string, ...string[]], values: (string | number | Buffer)[]): Promise<unknown> {
    const rest = values.map((value) => (typeof value === 'number' ? String(value) : value))
    return this.send(keys[0], ['EVAL', script, String(keys.length), ...keys, ...rest])
  }

  drop(): void {
    this.#abort.abort()
    this.#link = undefined
  }

  close(): void {
    this.drop()
    this.#failure = new Error('the cache is closed')
    this.#retryAt = Number.POSITIVE_INFINITY
  }

  #connected(): Promise<Link> {
    if (this.#link) return this.#link
    if (performance.now() < this.#retryAt) return Promise.reject(this.#failure)
    this.#abort = new AbortController()
    const { signal } = this.#abort
    const link = this.#connect(signal, () => this.#link === link && this.drop())
    link.catch((error) => {
      if (this.#link !== link) return
      this.drop()
      this.#failure = error
      this.#retryAt = performance.now() + RECONNECT_MS
    })
    this.#link = link
    return link
  }

  async #connect(signal: AbortSignal, onLost: () => void): Promise<Link> {
    const [{ createClient, createCluster }, endpoint] = await Promise.all([import('@keyv/redis'), this.#locate()])
    signal.throwIfAborted()
    setMaxListeners(0, signal)
    const optionsFor = (url: string) => clientOptions(url, signal)
    let cause: unknown
    let ready = false
    const onError = (error: unknown) => {
      cause ??= error
      if (ready) onLost()
    }
    let link: Link
    let connecting: Promise<unknown>
    if ('url' in endpoint) {
      const client = createClient(optionsFor(endpoint.url)).on('error', onError)
      link = { send: (_key, command) => client.sendCommand(command, AS_BYTES), end: () => client.destroy() }
      connecting = client.connect()
    } else {
      const cluster = createCluster(clusterOptions(endpoint.cluster.map(optionsFor), this.#members))
      // The loss of one node's connection has an event of its own, and the client never opens that connection again.
      cluster.on('error', onError).on('node-error', onError)
      link = {
        send: (key, command) => cluster.sendCommand(key, false, command, AS_BYTES),
        end: () => cluster.destroy(),
      }
      connecting = cluster.connect().then(() => {
        this.#members = [...cluster.masters, ...cluster.replicas].map(({ host, port }) => ({ host, port }))
      })
    }
    // The signal closes the sockets. Ending a client that has closed itself throws.
    signal.addEventListener('abort', () => void Promise.resolve().then(link.end).catch(ignore))
    await within(CONNECT_MS, connecting).catch((error) => Promise.reject(cause ?? error))
    ready = true
    return link
  }
}

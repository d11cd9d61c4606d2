import { readFileSync } from 'node:fs'
import { isIP } from 'node:net'
import { type Readable, Transform } from 'node:stream'
import { buildConnector, Pool } from 'undici'
import type { OriginConfig } from '../config/config.js'
import { LarderError } from '../config/error.js'
import type { Fields } from '../http/fields.js'
import { Exchange, type ExchangeOptions } from './exchange.js'
import type { OriginRequest, Waiter } from './origin.js'

const LARGEST_RESPONSE_HEAD = 64 * 1024

/** One address of an origin, with its connections. */
export class OriginServer {
  readonly url: URL
  readonly config: OriginConfig
  readonly ca: Buffer | undefined
  readonly #pool: Pool
  readonly #prefix: string
  readonly #exchangeOptions: ExchangeOptions
  #resetting = false

  constructor(url: string, config: OriginConfig) {
    this.url = new URL(url)
    this.config = config
    this.ca = config.ca === undefined ? undefined : readCertificates(config.ca)
    this.#prefix = this.url.pathname.replace(/\/$/, '')
    this.#exchangeOptions = {
      label: config.socketPath ?? this.url.origin,
      timeouts: config.timeouts,
      wasReset: () => this.#resetting,
    }
    this.#pool = new Pool(this.url.origin, {
      connections: config.maxConnections ?? null,
      maxHeaderSize: LARGEST_RESPONSE_HEAD,
      headersTimeout: 0,
      bodyTimeout: 0,
      connect: this.#connector(config.timeouts.connect),
    })
  }

  /** undici takes a reset for the end of a body that has no length, so the reset is noted before it sees it. */
  #connector(timeout: number): buildConnector.connector {
    const connect = buildConnector({ timeout, socketPath: this.config.socketPath ?? null, ca: this.ca, allowH2: false })
    return (options, done) =>
      connect(options, (...result) => {
        result[1]?.prependListener('error', () => {
          this.#resetting = true
          process.nextTick(() => {
            this.#resetting = false
          })
        })
        done(...result)
      })
  }

  /** The target as this server is to get it. */
  pathFor(target: string): string {
    return this.#prefix + target
  }

  /** The headers with the `Host` that this server is to get. */
  addressed(headers: Fields): Fields {
    const { hostHeader = this.url.protocol === 'https:' ? 'origin' : 'preserve' } = this.config
    if (hostHeader === 'preserve' && headers.get('host')) return headers
    return headers.with('Host', hostHeader === 'preserve' || hostHeader === 'origin' ? this.url.host : hostHeader)
  }

  /** The name that its certificate must bear. It comes from the config, never from a request. */
  get servername(): string {
    const { hostHeader = 'origin' } = this.config
    const named = hostHeader !== 'origin' && hostHeader !== 'preserve'
    return (named ? new URL(`https://${hostHeader}`) : this.url).hostname.replace(/^\[|\]$/g, '')
  }

  send(request: OriginRequest, waiter: Waiter): Exchange {
    const exchange = new Exchange(request, waiter, this.#exchangeOptions)
    const { method, target, headers, body } = request
    const options = {
      method,
      path: this.pathFor(target),
      headers: this.addressed(headers).lines as string[],
      body: body === undefined || Buffer.isBuffer(body) ? (body ?? null) : upload(body, exchange),
      servername: this.url.protocol === 'https:' && !isIP(this.servername) ? this.servername : undefined,
      // Without this, undici closes the connection after each HEAD.
      reset: method === 'HEAD' ? false : undefined,
    }
    this.#pool.dispatch(options, exchange)
    return exchange
  }

  /** Lets requests under way finish. */
  close(): Promise<void> {
    return this.#pool.close()
  }

  destroy(): Promise<void> {
    return this.#pool.destroy()
  }
}

/** undici destroys a body when its request fails. It gets a stand-in, so that the client can still be answered. */
function upload(body: Readable, exchange: Exchange): Readable {
  const standIn = new Transform({
    transform(chunk, _encoding, done) {
      exchange.onUploadProgress()
      done(null, chunk)
    },
  })
  standIn.on('error', () => {})
  standIn.once('close', () => body.unpipe(standIn).resume())
  body.once('error', (error) => exchange.fail('cancelled', 'did not get the whole upload', error))
  return body.pipe(standIn)
}

function readCertificates(path: string): Buffer {
  try {
    return readFileSync(path)
  } catch (error) {
    throw new LarderError('config', `The origin's "ca" file cannot be read: ${(error as Error).message}`, {
      cause: error,
    })
  }
}

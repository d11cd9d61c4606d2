// Provides the socket that a handler writes to while the cache captures its response.
import type { Socket } from 'node:net'
import { Duplex } from 'node:stream'

/** The properties and methods through which an app learns about the client's connection. */
const COPIED_PROPERTIES = [
  ...['remoteAddress', 'remotePort', 'remoteFamily', 'localAddress', 'localPort', 'server'],
  ...['encrypted', 'authorized', 'authorizationError', 'servername', 'alpnProtocol'],
]
const BOUND_METHODS = ['address', 'getPeerCertificate', 'getProtocol', 'getCipher']

/** Takes bytes, and calls `done` when it has room for more. */
export type Sink = (bytes: Buffer, done: () => void) => void

/** A socket that reports the details of the client's connection, but stays open or closes independently of it. */
export class CaptureSocket extends Duplex {
  readonly #sink: Sink

  constructor(real: Socket, sink: Sink) {
    super({ decodeStrings: false })
    this.#sink = sink
    for (const name of COPIED_PROPERTIES) Reflect.set(this, name, Reflect.get(real, name))
    for (const name of BOUND_METHODS) Reflect.set(this, name, Reflect.get(real, name)?.bind(real))
  }

  override _read(): void {}

  override _write(chunk: string | Buffer, encoding: BufferEncoding, done: () => void): void {
    // A handler may reuse its buffer once a write is done, so the cache keeps a copy.
    this.#sink(typeof chunk === 'string' ? Buffer.from(chunk, encoding) : Buffer.from(chunk), done)
  }

  override _final(done: () => void): void {
    done()
    this.destroy()
  }

  destroySoon(): void {
    this.end()
  }

  setTimeout(): this {
    return this
  }

  setNoDelay(): this {
    return this
  }

  setKeepAlive(): this {
    return this
  }

  ref(): this {
    return this
  }

  unref(): this {
    return this
  }
}

// Helpers that make streams of bodies.
import { Readable } from 'node:stream'
import type { Body } from '../../http/message.js'

export function asStream(body: Body): Readable {
  return Buffer.isBuffer(body) ? Readable.from([body], { objectMode: false }) : body
}

/** A stream made from `source` by a generator. Destroying it lets go of `source`, even before the first read. */
export function derive(source: { destroy(): void }, generate: () => AsyncIterable<Buffer>): Readable {
  const derived = Readable.from(generate(), { objectMode: false })
  const destroy = derived._destroy
  derived._destroy = (error, done) => {
    source.destroy()
    destroy.call(derived, error, done)
  }
  return derived.on('error', () => {})
}

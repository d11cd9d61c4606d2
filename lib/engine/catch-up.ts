import { createHash } from 'node:crypto'
import type { Readable } from 'node:stream'
import { OriginError, type OriginRequest } from '../origin/origin.js'
import { asStream, derive } from './codec.js'
import { LeftBehind } from './shared-body.js'
import { askOrigin, type Trip } from './visit.js'

/**
 * A reader of a shared body that goes on alone if it is left behind: it asks the origin again, and skips what it has
 * had. If those bytes differ this time, the transfer breaks, since two bodies must never be spliced.
 */
export function withCatchUp(reader: Readable, trip: Trip, request: () => OriginRequest): Readable {
  return derive(reader, async function* () {
    try {
      yield* reader
    } catch (error) {
      if (!(error instanceof LeftBehind) || !trip.origin.repeatable) throw error
      const response = await askOrigin(trip, request(), { gone: trip.client.gone })
      if (response instanceof OriginError) throw response
      yield* restAfter(error, asStream(response.body))
    }
  })
}

async function* restAfter(had: LeftBehind, body: Readable): AsyncGenerator<Buffer> {
  const hash = createHash('sha1')
  let toSkip = had.offset
  let verified = false
  for await (const chunk of body as AsyncIterable<Buffer>) {
    const skipped = Math.min(toSkip, chunk.length)
    if (!verified) {
      hash.update(chunk.subarray(0, skipped))
      toSkip -= skipped
      if (toSkip > 0) continue
      if (hash.digest('hex') !== had.digest) throw had
      verified = true
    }
    if (skipped < chunk.length) yield chunk.subarray(skipped)
  }
  if (!verified) throw had
}

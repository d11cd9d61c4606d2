// Fetches a body again for a client that has fallen too far behind the others who share it.
import { createHash } from 'node:crypto'
import type { Readable } from 'node:stream'
import { discard, type ResponseHead } from '../../http/message.js'
import { OriginError } from '../../origin/origin.js'
import { type BodyReader, LeftBehind } from '../body/shared-body.js'
import { asStream, derive } from '../body/streams.js'
import type { CacheContext } from '../context.js'
import { askOrigin } from '../fetch/ask-origin.js'
import { plainRequest, verbatimRequest } from '../fetch/origin-request.js'

/** These headers must be the same in the second response, because the client already has them. */
const DESCRIPTION = ['etag', 'content-encoding', 'content-length']

/**
 * Streams a shared body. If the reader is left behind, this asks the origin again and skips the bytes already sent. If
 * the second response differs, the transfer fails, because two different bodies must never be spliced.
 */
export function withCatchUp(reader: BodyReader, context: CacheContext, shared: ResponseHead): Readable {
  return derive(reader, async function* () {
    try {
      yield* reader
    } catch (error) {
      if (!(error instanceof LeftBehind) || !context.origin.repeatable) throw error
      yield* restAfter(error, await askAgain(context, shared))
    }
  })
}

async function askAgain(context: CacheContext, shared: ResponseHead): Promise<Readable> {
  const { lookup, client } = context
  const request = lookup.hasAuthorization ? verbatimRequest(lookup, 'GET') : plainRequest(lookup, 'GET')
  const coding = shared.headers.get('content-encoding') ?? 'identity'
  const headers = lookup.hasAuthorization ? request.headers : request.headers.with('Accept-Encoding', coding)
  const response = await askOrigin(context, { ...request, headers }, { gone: client.gone })
  if (response instanceof OriginError) throw response
  client.gone.onCancel(() => discard(response.body))
  const isSame = (name: string) => response.headers.get(name) === shared.headers.get(name)
  if (response.status === shared.status && DESCRIPTION.every(isSame)) return asStream(response.body)
  discard(response.body)
  throw new Error('The response changed while a slow client was reading it.')
}

async function* restAfter(had: LeftBehind, body: Readable): AsyncGenerator<Buffer> {
  const hash = createHash('sha256')
  let toSkip = had.offset
  for await (const chunk of body as AsyncIterable<Buffer>) {
    const skipped = Math.min(toSkip, chunk.length)
    toSkip -= skipped
    hash.update(chunk.subarray(0, skipped))
    if (skipped > 0 && toSkip === 0 && hash.copy().digest('hex') !== had.digest) throw had
    if (skipped < chunk.length) yield chunk.subarray(skipped)
  }
  if (toSkip > 0) throw had
}

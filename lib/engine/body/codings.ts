// Chooses the coding in which a stored body is sent, and gives its bytes, length and ETag.
import { type AcceptedCodings, DIGESTS, type StoredCoding } from '../../http/coding.js'
import { weaken } from '../../http/etag.js'
import type { Fields } from '../../http/fields.js'
import type { Body } from '../../http/message.js'
import type { Request } from '../../policy/request.js'
import type { Entry, StoredBody } from '../../store/entry.js'
import { pinUntilClosed } from '../../store/memory/pins.js'
import { decodeStream, gunzipSmall, SMALL_BODY } from './codec.js'

export function chooseCoding(body: StoredBody, accepted: AcceptedCodings): StoredCoding {
  return body.gzip === undefined ? 'identity' : accepted.choose(body.br !== undefined)
}

export function etagOf(body: StoredBody, coding: StoredCoding): string {
  return coding === body.taggedForm ? body.etag : weaken(body.etag)
}

export function lengthOf(body: StoredBody, coding: StoredCoding): number {
  return body[coding]?.length ?? body.length
}

/** A large body that is stored only as gzip is inflated as the client reads, so that it costs no memory. */
export function bytesOf(body: StoredBody, coding: StoredCoding): Body {
  const stored = body[coding]
  if (stored !== undefined) return stored
  const gzip = body.gzip as Buffer
  return body.length <= SMALL_BODY ? gunzipSmall(gzip) : pinUntilClosed(decodeStream(gzip, 'gzip'), gzip)
}

/** A stored body under the origin's own `headers`, for a response that can no longer be stored. */
export function bodyAsItCame({ body }: Entry, headers: Fields, request: Request): { headers: Fields; body: Body } {
  const accepted = body.cameAs !== 'deflate' && request.headers.summary.accepted.accepts(body.cameAs)
  const coding = accepted ? (body.cameAs as StoredCoding) : 'identity'
  const sent = accepted ? headers : asDecoded(headers)
  return { headers: sent.with('Content-Length', String(lengthOf(body, coding))), body: bytesOf(body, coding) }
}

/** The headers of a coded body, once it is decoded. */
export function asDecoded(headers: Fields): Fields {
  const etag = headers.get('etag')
  return headers
    .filter((name) => name !== 'content-encoding' && name !== 'content-length' && !DIGESTS.has(name))
    .with('ETag', etag && weaken(etag))
}

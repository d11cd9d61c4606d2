import { type AcceptedCodings, DIGESTS } from '../../http/coding.js'
import { weaken } from '../../http/etag.js'
import type { Fields } from '../../http/fields.js'
import type { Body } from '../../http/message.js'
import type { Request } from '../../policy/request.js'
import type { Entry, StoredBody } from '../../store/entry.js'
import { lendTo } from '../../store/memory/loans.js'
import { decodeStream, gunzipSmall, SMALL_BODY } from '../codec.js'

export type Form = 'identity' | 'gzip' | 'br'

export function chooseForm(body: StoredBody, accepted: AcceptedCodings): Form {
  return body.gzip === undefined ? 'identity' : accepted.choose(body.br !== undefined)
}

export function tagOf(body: StoredBody, form: Form): string {
  return form === body.taggedForm ? body.etag : weaken(body.etag)
}

export function lengthOf(body: StoredBody, form: Form): number {
  return body[form]?.length ?? body.length
}

/** A large body that is stored only as gzip is inflated as the client reads, so that it costs no memory. */
export function bytesOf(body: StoredBody, form: Form): Body {
  const stored = body[form]
  if (stored !== undefined) return stored
  const gzip = body.gzip as Buffer
  return body.length <= SMALL_BODY ? gunzipSmall(gzip) : lendTo(decodeStream(gzip, 'gzip'), gzip)
}

/** A stored body under the origin's own `headers`, for a response that can no longer be stored. */
export function bodyAsItCame({ body }: Entry, headers: Fields, request: Request): { headers: Fields; body: Body } {
  const accepted = body.cameAs !== 'deflate' && request.sender.traits.accepted.accepts(body.cameAs)
  const form = accepted ? (body.cameAs as Form) : 'identity'
  const sent = accepted ? headers : asDecoded(headers)
  return { headers: sent.with('Content-Length', String(lengthOf(body, form))), body: bytesOf(body, form) }
}

/** The headers of a coded body, once it is decoded. */
export function asDecoded(headers: Fields): Fields {
  const etag = headers.get('etag')
  return headers
    .filter((name) => name !== 'content-encoding' && name !== 'content-length' && !DIGESTS.has(name))
    .with('ETag', etag && weaken(etag))
}

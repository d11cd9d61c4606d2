import { parseEsi } from '../../http/esi.js'
import { computeTag } from '../../http/etag.js'
import type { StoredBody } from '../../store/entry.js'
import { ownCopy } from '../../store/own-copy.js'
import { decode, gzip } from '../codec.js'
import { type Draft, mayRecode } from './draft.js'
import { Turnstile } from './turnstile.js'

type Packed = StoredBody | 'too-large' | 'undecodable'

/** The fill budget counts bytes as they came. Each of these may grow to a whole entry, so only a few do at once. */
const decoding = new Turnstile(2)

/** Turns the complete bytes that came into the forms to store. */
export function packBody(draft: Draft, bytes: Buffer, limit: number): Promise<Packed> {
  return draft.coding === 'identity' ? pack(draft, bytes, limit) : decoding.pass(() => pack(draft, bytes, limit))
}

async function pack(draft: Draft, bytes: Buffer, limit: number): Promise<Packed> {
  const { coding } = draft
  const plain = bytes.length > limit ? 'too-large' : await decode(bytes, coding, limit)
  if (typeof plain === 'string') return plain
  const originTag = draft.origin.get('etag')
  const recoded = mayRecode(draft, plain.length)
  return {
    etag: originTag ?? computeTag(plain),
    taggedForm: originTag === undefined ? 'identity' : coding,
    cameAs: coding,
    length: plain.length,
    identity: recoded ? undefined : ownCopy(plain),
    gzip: recoded ? ownCopy(coding === 'gzip' ? bytes : await gzip(plain)) : undefined,
    br: coding === 'br' ? ownCopy(bytes) : undefined,
    fragments: draft.template ? parseEsi(plain) : undefined,
  }
}

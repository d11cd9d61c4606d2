import { parseEsi } from '../../http/esi.js'
import { computeEtag } from '../../http/etag.js'
import type { StoredBody } from '../../store/entry.js'
import { ownCopy } from '../../util/own-copy.js'
import { Semaphore } from '../../util/semaphore.js'
import { decode, gzip } from '../body/codec.js'
import { mayRecode, type PendingEntry } from './pending-entry.js'

type Packed = StoredBody | 'too-large' | 'undecodable'

/** The fill budget counts bytes as they came. Each of these may grow to a whole entry, so only a few do at once. */
const decoding = new Semaphore(2)

/** Turns the complete bytes that came into the forms to store. */
export function packBody(pending: PendingEntry, bytes: Buffer, limit: number): Promise<Packed> {
  return pending.coding === 'identity' ? pack(pending, bytes, limit) : decoding.pass(() => pack(pending, bytes, limit))
}

async function pack(pending: PendingEntry, bytes: Buffer, limit: number): Promise<Packed> {
  const { coding } = pending
  const plain = bytes.length > limit ? 'too-large' : await decode(bytes, coding, limit)
  if (typeof plain === 'string') return plain
  const originEtag = pending.origin.get('etag')
  const recoded = mayRecode(pending, plain.length)
  return {
    etag: originEtag ?? computeEtag(plain),
    taggedForm: originEtag === undefined ? 'identity' : coding,
    cameAs: coding,
    length: plain.length,
    identity: recoded ? undefined : ownCopy(plain),
    gzip: recoded ? ownCopy(coding === 'gzip' ? bytes : await gzip(plain)) : undefined,
    br: coding === 'br' ? ownCopy(bytes) : undefined,
    fragments: pending.template ? parseEsi(plain) : undefined,
  }
}

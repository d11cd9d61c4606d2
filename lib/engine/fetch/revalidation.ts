import { DIGESTS } from '../../http/coding.js'
import { opaqueEtag } from '../../http/etag.js'
import { Fields } from '../../http/fields.js'
import type { ResponseHead } from '../../http/message.js'
import type { OriginResponse } from '../../origin/origin.js'
import { addToVary } from '../../policy/client-headers.js'
import type { Credentials } from '../../policy/plan.js'
import type { Rule } from '../../policy/rule.js'
import type { Refusal } from '../../policy/storable.js'
import { SURROGATE_HEADERS } from '../../policy/tags.js'
import type { Entry } from '../../store/entry.js'

/** RFC 9111 §3.2: these describe the stored bytes, which a 304 does not change. */
const KEPT_AS_STORED = new Set(['content-length', 'content-encoding', 'content-range', 'etag', ...DIGESTS])
/** These tell of the earlier response, and would age the new one. */
const NEVER_INHERITED = ['age', 'date']
/** These can let a response be shared. */
const GRANTS = ['cache-control', 'cdn-cache-control', 'surrogate-control', 'expires']
/** All that says for whom and how long a response is stored, and how it is checked or purged. */
const ABOUT_CACHING: ReadonlySet<string> = new Set([
  ...GRANTS,
  ...NEVER_INHERITED,
  ...SURROGATE_HEADERS,
  ...['cache-groups', 'last-modified', 'set-cookie', 'vary'],
])
/** Each 304 may add tags. Past this many, a whole response starts the list anew. */
const MOST_TAGS_RENEWED = 2000

/** The conditions that ask whether an entry is still current. Only the origin's own validators mean anything to it. */
export function conditionsFor(entry: Entry): string[] {
  if (entry.tags.length > MOST_TAGS_RENEWED) return []
  const stored = new Fields(entry.originHeaders)
  const etag = stored.get('etag')
  const lastModified = stored.get('last-modified')
  return [
    ...(etag === undefined ? [] : ['If-None-Match', etag]),
    ...(lastModified === undefined ? [] : ['If-Modified-Since', lastModified]),
  ]
}

/** RFC 9111 §4.3.4: a 304 that names another representation says nothing about this one. */
export function confirms(notModified: Fields, entry: Entry): boolean {
  const stored = new Fields(entry.originHeaders)
  for (const validator of ['etag', 'last-modified']) {
    const [named, held] = [notModified.get(validator), stored.get(validator)]
    if (named !== undefined && held !== undefined) return opaqueEtag(named) === opaqueEtag(held)
  }
  return true
}

/**
 * The headers of a 304 that every reader may have. One that answers credentials and leaves out a stored grant has not
 * said that it may be shared, so it confirms the body but adds nothing that could be that visitor's.
 */
export function sharedUpdates(entry: Entry, { headers, unvetted }: OriginResponse, credentials: Credentials): Fields {
  const stored = new Fields(entry.originHeaders)
  const inheritsGrant = GRANTS.some((name) => stored.has(name) && !headers.has(name))
  return unvetted || (credentials !== 'none' && inheritsGrant) ? headers.only(ABOUT_CACHING) : headers
}

/** The stored response as a 304 updates it. */
export function updatedHead(entry: Entry, notModified: Fields): ResponseHead {
  const updates = notModified.without(KEPT_AS_STORED)
  const kept = new Fields(entry.originHeaders).without(new Set([...updates.names, ...NEVER_INHERITED]))
  // The body was chosen by the stored `Vary`. A 304 often has only the part of it that some outer layer adds.
  return { status: entry.status, headers: addToVary(kept.plus(updates.lines), entry.vary) }
}

/**
 * Overruled refusals that are not among the stored headers still keep the body from requests with credentials:
 * a `Set-Cookie`, and whatever a hook said that has not seen this 304.
 */
export function refusalsLeftOut({ reuse }: Entry, { unvetted }: OriginResponse, { settings }: Rule): Refusal[] {
  if (reuse.credentialed !== undefined) return []
  return settings.ignore.filter((refusal) => unvetted || refusal === 'set-cookie')
}

/** A body that was fetched with credentials stays under their limits, whoever has it confirmed. */
export function stricter(a: Credentials, b: Credentials): Credentials {
  return a === 'authorization' || b === 'none' ? a : b
}

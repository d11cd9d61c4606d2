import { contentLength } from '../../http/fields.js'
import { OriginError } from '../../origin/origin.js'
import { isOriginFailure } from '../../policy/reuse.js'
import { fillInBackground } from '../collapse/fills.js'
import { askOrigin, type CacheContext } from '../context.js'
import { deliverStreaming } from '../deliver/deliver.js'
import { answerFailure, answerUnstored, type Miss, serveStaleOnError } from '../deliver/miss.js'
import { plainRequest, verbatimRequest } from '../fetch/origin-request.js'
import type { Reply } from '../reply.js'
import { tryPendingEntry } from '../store/pending-entry.js'
import { findBestEntry } from '../store/storing.js'

/** Forwards a HEAD as HEAD and, if the answer could be stored, fills the cache with a GET behind it. */
export async function answerHeadMiss(context: CacheContext, miss: Miss, vary: readonly string[]): Promise<Reply> {
  const { lookup, services, cache } = context
  const request = miss.verbatim ? verbatimRequest(lookup, 'HEAD') : plainRequest(lookup, 'HEAD')
  const requestedAt = services.now()
  const response = await askOrigin(context, request, context.client)
  if (response instanceof OriginError) return answerFailure(context, miss, response)

  const now = services.now()
  const pending = tryPendingEntry(context, response, {
    lookup,
    asked: request.headers,
    credentials: lookup.credentials,
    requestedAt,
    receivedAt: now,
  })
  if (!pending.storable) return answerUnstored(context, miss, response, pending.reason)
  if ((contentLength(response.headers) ?? 0) > cache.largestBody)
    return answerUnstored(context, miss, response, 'too-large')
  const stale = isOriginFailure(response.status) ? serveStaleOnError(context, miss, response.status) : undefined
  if (stale) return stale
  // A response that must be revalidated each time would never make a HEAD hit.
  if (!lookup.hasAuthorization && pending.unreusable === undefined)
    fillInBackground(context, findBestEntry(context, miss.stale)?.entry, vary)
  return deliverStreaming(context, pending, undefined, {
    outcome: { forward: miss.forward, detail: pending.unreusable ?? 'head' },
    now,
    firstHand: pending,
  })
}

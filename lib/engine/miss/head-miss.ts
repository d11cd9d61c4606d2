import { contentLength } from '../../http/fields.js'
import { OriginError } from '../../origin/origin.js'
import { isOriginFailure } from '../../policy/terms.js'
import { deliverArriving } from '../delivery/deliver.js'
import { tryDraft } from '../fill/draft.js'
import { plainRequest, verbatimRequest } from '../fill/fill-request.js'
import { fillInBackground } from '../fill/fills.js'
import { known } from '../fill/storing.js'
import type { Reply } from '../reply.js'
import { askOrigin, type Visit } from '../visit.js'
import { answerFailure, answerUnstored, type Miss, standIn } from './settle.js'

/** Forwards a HEAD as HEAD and, if the answer could be stored, fills the cache with a GET behind it. */
export async function answerHeadMiss(visit: Visit, miss: Miss, vary: readonly string[]): Promise<Reply> {
  const { lookup, services, cache } = visit
  const request = miss.verbatim ? verbatimRequest(lookup, 'HEAD') : plainRequest(lookup, 'HEAD')
  const requestedAt = services.now()
  const response = await askOrigin(visit, request, visit.client)
  if (response instanceof OriginError) return answerFailure(visit, miss, response)

  const now = services.now()
  const draft = tryDraft(visit, response, {
    lookup,
    asked: request.headers,
    credentials: lookup.credentials,
    requestedAt,
    receivedAt: now,
  })
  if (!draft.storable) return answerUnstored(visit, miss, response, draft.reason)
  if ((contentLength(response.headers) ?? 0) > cache.largestBody)
    return answerUnstored(visit, miss, response, 'too-large')
  const stale = isOriginFailure(response.status) ? standIn(visit, miss, response.status) : undefined
  if (stale) return stale
  // A response that must be revalidated each time would never make a HEAD hit.
  if (!lookup.signed && draft.unreusable === undefined) fillInBackground(visit, known(visit, miss.stale)?.entry, vary)
  return deliverArriving(visit, draft, undefined, {
    outcome: { forward: miss.forward, detail: draft.unreusable ?? 'head' },
    now,
    firstHand: draft,
  })
}

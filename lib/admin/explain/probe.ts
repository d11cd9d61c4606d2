import { askOrigin, type RequestContext } from '../../engine/context.js'
import { plainRequest } from '../../engine/fetch/origin-request.js'
import { safeCookieName } from '../../http/cookie.js'
import { contentLength, type Fields } from '../../http/fields.js'
import { discard } from '../../http/message.js'
import { OriginError } from '../../origin/origin.js'
import type { Lookup } from '../../policy/plan.js'
import type { Reason } from '../../policy/reasons.js'
import { secondsLeft } from '../../policy/reuse.js'
import { checkStorable, type Refused, type Storable } from '../../policy/storable.js'
import type { Probe } from '../types.js'

const SHOWN: ReadonlySet<string> = new Set([
  ...['cache-control', 'cdn-cache-control', 'surrogate-control', 'expires', 'age', 'vary'],
  ...['etag', 'last-modified', 'content-type', 'content-length'],
])

export interface Probed {
  probe: Probe
  /** Why a real request would not have stored it for reuse, if so. */
  reason: Reason | undefined
}

/** Asks the origin as a fill would, and judges its headers as a fill would. The body is not read, and nothing is stored. */
export async function probeOrigin(context: RequestContext, lookup: Lookup): Promise<Probed> {
  const { services, cache } = context
  const requestedAt = services.now()
  const response = await askOrigin(context, plainRequest(lookup, 'GET'), context.client)
  if (response instanceof OriginError) {
    const probe = { headers: {}, cacheable: false, error: response.message }
    return { probe, reason: response.kind === 'timeout' ? 'origin-timeout' : 'origin-error' }
  }
  discard(response.body)
  const receivedAt = services.now()
  let verdict: Storable | Refused
  try {
    verdict = checkStorable(response, lookup, { requestedAt, receivedAt }, lookup.credentials)
  } catch (error) {
    services.events.report(error, context.request)
    verdict = { storable: false, reason: 'rule-error' }
  }

  const probe: Probe = { status: response.status, headers: shownHeaders(response.headers), cacheable: false }
  if (!verdict.storable) return { probe, reason: verdict.reason }
  const reason = (contentLength(response.headers) ?? 0) > cache.largestBody ? 'too-large' : verdict.unreusable
  const { source } = verdict.lifetime
  if (reason !== undefined || source === 'none') return { probe, reason: reason ?? 'no-lifetime' }
  const ttl = secondsLeft(verdict.reuse, lookup.credentials, receivedAt)
  return { probe: { ...probe, cacheable: true, ttl, ttlSource: source }, reason }
}

function shownHeaders(headers: Fields): Record<string, string> {
  const cookies = headers.all('set-cookie').map((line) => `${safeCookieName(line)}=***`)
  return { ...headers.only(SHOWN).toObject(), ...(cookies.length > 0 && { 'set-cookie': cookies.join(', ') }) }
}

// Applies to a handler's response the restrictions that outer middleware puts on sharing it.
import { Fields } from '../../http/fields.js'
import type { OriginRequest, OriginResponse } from '../../origin/origin.js'
import { addToVary } from '../../policy/client-headers.js'
import type { Rule } from '../../policy/rule.js'
import type { AppMessage } from '../client/app-request.js'
import { keyedByVary, refusalsAmong, variesBy } from '../client/outer-headers.js'
import type { MiddlewareContext } from './context.js'

const NO_FIELDS = new Fields([])

/**
 * Call this before the handler runs. It returns a function that adds the restrictions and the `Vary` of outer
 * middleware to the handler's response. That middleware may know who the visitor is when the cache cannot tell.
 */
export function watchOuterRestrictions(
  { incoming, client, rule }: MiddlewareContext,
  forwarded: OriginRequest,
): (response: OriginResponse) => OriginResponse {
  const hasSession = 'session' in incoming
  const session = hasSession ? stateOfSession(incoming) : undefined
  return (response) => {
    const { status, headers } = response
    // The hooks are not run early if there is no new body that could be stored.
    const mayBeStored = status !== 304 && (!headers.has('set-cookie') || rule.settings.ignore.includes('set-cookie'))
    const early = client.earlyHeaders()
    const late = mayBeStored || client.answered ? client.lateHeaders(response) : NO_FIELDS
    const outer = early.plus(late.lines)
    const outerRefusals = refusalsAmong(outer)
    // Session middleware may renew its cookie on any page. So if there is a session, a page is personal when the
    // session has changed, and not when a cookie is set.
    const setsCookie = hasSession
      ? session === undefined || stateOfSession(incoming) !== session
      : late.has('set-cookie')
    if (setsCookie) outerRefusals.push('set-cookie')
    const alreadyKeyed = [...keyedByVary(early), ...rule.settings.keyHeaders]
    // The `Vary: Cookie` on a stale response may come from the rule and not from middleware. It is safe to ignore if
    // the request has no cookie, because no cookie can then have made the page personal.
    const mayComeFromRule = client.answered && setsLifetime(rule) && !variesBy(early).includes('cookie')
    if (rule.cookies || (mayComeFromRule && !forwarded.headers.has('cookie'))) alreadyKeyed.push('cookie')
    const varied = variesBy(outer).filter((name) => !alreadyKeyed.includes(name))
    return {
      ...response,
      headers: addToVary(headers, varied),
      outerRefusals,
      unvetted: status === 304 && client.hasHooks,
    }
  }
}

function setsLifetime({ settings }: Rule): boolean {
  return (settings.ttl ?? settings.fallbackTtl ?? settings.browserTtl) !== undefined
}

/**
 * Serializes the session, or returns `undefined` if that fails. It leaves out `cookie`, which express-session renews by
 * itself.
 */
function stateOfSession(incoming: AppMessage): string | undefined {
  try {
    return JSON.stringify([incoming.sessionID, { ...incoming.session, cookie: undefined }])
  } catch {
    return undefined
  }
}

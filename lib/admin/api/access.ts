import { createHash, timingSafeEqual } from 'node:crypto'
import type { IncomingMessage } from 'node:http'
import { isLoopback } from '../../http/address.js'
import { Fields } from '../../http/fields.js'
import { isAuthority } from '../../http/target.js'
import { dashed, isForwardingHeader } from '../../policy/forwarding.js'
import { Refusal } from './problem.js'

const digest = (text: string) => createHash('sha256').update(text).digest()

/** Digests are compared, so that the time taken tells nothing of the token, not even its length. */
export function bearsToken(headers: Fields, token: string): boolean {
  const given = /^Bearer +(.+)$/i.exec(headers.get('authorization') ?? '')?.[1]
  return given !== undefined && timingSafeEqual(digest(given), digest(token))
}

/** Whether a proxy says that it passed this request on. */
export function isRelayed(headers: Fields): boolean {
  return headers.names.some((name) => name === 'via' || isForwardingHeader(dashed(name)))
}

/** Throws unless the caller may go on. An `open` route shows nothing and changes nothing. */
export function checkAccess(incoming: IncomingMessage, token: string | undefined, open: boolean): void {
  const headers = new Fields(incoming.rawHeaders)
  if (token === undefined) {
    const stranger = whyNotLocal(incoming, headers) ?? (open ? undefined : whyFromAnotherPage(headers))
    if (stranger) throw new Refusal(403, `${stranger} With no admin.token, the admin API serves only this machine.`)
  } else if (!open && !bearsToken(headers, token)) {
    const detail = headers.has('authorization')
      ? 'The admin token is wrong. Send the value of admin.token as "Authorization: Bearer <token>".'
      : 'This needs the admin token, as "Authorization: Bearer <token>".'
    throw new Refusal(401, detail, { headers: { 'WWW-Authenticate': 'Bearer realm="Larder"' } })
  }
}

function whyNotLocal({ socket }: IncomingMessage, headers: Fields): string | undefined {
  // A reload can take the token away from a listener that is still on a public address.
  if (!isLoopback(socket.remoteAddress ?? '')) return 'The request came from another machine.'
  if (isRelayed(headers)) return 'The request came through a proxy.'
  // A page can point its own name at 127.0.0.1, but the browser still sends that name.
  const host = headers.get('host') ?? ''
  if (!isAuthority(host) || !isLoopback(host.replace(/:\d*$/, '')))
    return 'The Host header is neither localhost nor a loopback address.'
  const origin = headers.get('origin')
  return origin === undefined || isOnHost(origin, host) ? undefined : 'The Origin header names another site.'
}

/** An image or a link makes a browser send a GET with no `Origin`, and `/explain` would then call the origin. */
function whyFromAnotherPage(headers: Fields): string | undefined {
  const site = headers.get('sec-fetch-site')
  const referer = headers.get('referer')
  const foreign =
    site === undefined
      ? referer !== undefined && !isOnHost(referer, headers.get('host') ?? '')
      : site !== 'same-origin' && site !== 'none'
  return foreign ? 'A page of another site made this request.' : undefined
}

function isOnHost(url: string, host: string): boolean {
  return URL.canParse(url) && new URL(url).host === host.toLowerCase().replace(/:80$/, '')
}

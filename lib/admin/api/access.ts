// Decides who may call the admin API: a caller with the token or, if none is set, a caller on this machine.
import { createHash, timingSafeEqual } from 'node:crypto'
import type { IncomingMessage } from 'node:http'
import { isLoopback } from '../../http/address.js'
import { Fields } from '../../http/fields.js'
import { isAuthority } from '../../http/target.js'
import { dashed, isForwardingHeader } from '../../policy/forwarding.js'
import { HttpError } from './problem.js'

const digest = (text: string) => createHash('sha256').update(text).digest()

/** Compares digests, so that the time taken reveals nothing about the token, not even its length. */
export function hasToken(headers: Fields, token: string): boolean {
  const given = /^Bearer +(.+)$/i.exec(headers.get('authorization') ?? '')?.[1]
  return given !== undefined && timingSafeEqual(digest(given), digest(token))
}

/** True if the headers show that a proxy forwarded this request. */
export function isRelayed(headers: Fields): boolean {
  return headers.names.some((name) => name === 'via' || isForwardingHeader(dashed(name)))
}

/** Throws unless the caller is allowed. An `open` route needs no token, because it reveals and changes nothing. */
export function checkAccess(incoming: IncomingMessage, token: string | undefined, open: boolean): void {
  const headers = new Fields(incoming.rawHeaders)
  if (token === undefined) {
    const objection = whyNotLocal(incoming, headers) ?? (open ? undefined : whyFromAnotherPage(headers))
    if (objection) throw new HttpError(403, `${objection} With no admin.token, the admin API serves only this machine.`)
  } else if (!open && !hasToken(headers, token)) {
    const detail = headers.has('authorization')
      ? 'The admin token is wrong. Send the value of admin.token as "Authorization: Bearer <token>".'
      : 'This needs the admin token, as "Authorization: Bearer <token>".'
    throw new HttpError(401, detail, { headers: { 'WWW-Authenticate': 'Bearer realm="Larder"' } })
  }
}

function whyNotLocal({ socket }: IncomingMessage, headers: Fields): string | undefined {
  // A reload can take the token away from a listener that is still on a public address.
  if (!isLoopback(socket.remoteAddress ?? '')) return 'The request came from another machine.'
  if (isRelayed(headers)) return 'The request came through a proxy.'
  // In DNS rebinding, a site points its own name at 127.0.0.1. The browser still sends that name as Host.
  const host = headers.get('host') ?? ''
  if (!isAuthority(host) || !isLoopback(host.replace(/:\d*$/, '')))
    return 'The Host header is neither localhost nor a loopback address.'
  const origin = headers.get('origin')
  return origin === undefined || isOnHost(origin, host) ? undefined : 'The Origin header names another site.'
}

/**
 * Detects a request that another site's page caused. For an image or a link, a browser sends a GET with no `Origin`
 * header, and a GET of `/explain` would make Larder call the origin.
 */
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

import { isIP } from 'node:net'
import { type AddressList, plainAddress } from '../http/address.js'
import type { Fields } from '../http/fields.js'
import { withoutHopByHop } from '../http/hop-by-hop.js'
import { splitList, splitPair, unquote } from '../http/list.js'

/** What is believed about the way a request came. */
export interface Hop {
  scheme: 'http' | 'https'
  /** The host that the client asked for, as it spelled it. */
  host: string
  /** The nearest address outside `trustedProxies`. */
  client: string
  /** Believed addresses, from the farthest to the peer. */
  chain: readonly string[]
  /** A trusted proxy's further forwarding headers, which are passed on. */
  vouched: readonly string[]
  /** Whatever the origin learns of the route besides scheme, host and addresses. It belongs in the key. */
  route: string
}

/** Written afresh for every request, so that the origin sees one account of the route. */
const REWRITTEN = new Set(['forwarded', 'x-forwarded-for', 'x-forwarded-host', 'x-forwarded-proto', 'x-real-ip'])
/**
 * The origin layer adds `Expect` again, for a client that is still waiting. The other two would let a client choose what
 * is stored under a URL.
 */
const DROPPED = new Set(['expect', 'x-original-url', 'x-rewrite-url'])
const NONE: readonly string[] = []

/** CGI-style servers read `X_Forwarded_Host` as `X-Forwarded-Host`. */
export const dashed = (name: string): string => (name.includes('_') ? name.replaceAll('_', '-') : name)

export function isForwardingHeader(name: string): boolean {
  return name.startsWith('x-forwarded-') || REWRITTEN.has(name)
}

export function readHop(headers: Fields, connection: { peer: string; secure: boolean }, trusted: AddressList): Hop {
  const { peer } = connection
  const ownScheme = connection.secure ? 'https' : 'http'
  const hostHeader = headers.get('host') ?? ''
  if (trusted.empty || !trusted.has(peer)) {
    return { scheme: ownScheme, host: hostHeader, client: peer, chain: [peer], vouched: NONE, route: '' }
  }

  const elements = splitList(headers.get('forwarded')).map(parseForwardedElement)
  const stated = (header: string, parameter: string) =>
    splitList(headers.get(header))[0] ?? elements.find((element) => element.has(parameter))?.get(parameter)
  const proto = stated('x-forwarded-proto', 'proto')?.toLowerCase()
  const scheme = proto === undefined ? ownScheme : proto === 'https' || proto === 'wss' ? 'https' : 'http'
  const host = stated('x-forwarded-host', 'host') ?? hostHeader
  const senders = headers.has('x-forwarded-for')
    ? splitList(headers.get('x-forwarded-for'))
    : elements.length > 0
      ? elements.map((element) => element.get('for') ?? 'unknown')
      : splitList(headers.get('x-real-ip'))
  const chain = [...senders.map(bareAddress), peer]
  const impliedPort = /:(\d+)$/.exec(host)?.[1] ?? (scheme === 'https' ? '443' : '80')
  const vouched = headers.filter(
    (name, value) =>
      name.startsWith('x-forwarded-') &&
      !REWRITTEN.has(name) &&
      !(name === 'x-forwarded-port' && value === impliedPort),
  )
  // X-Forwarded-User is a credential: it is keyed only where a rule says so.
  const keyed = vouched.with('x-forwarded-user', undefined).lines
  return {
    scheme,
    host,
    client: chain.findLast((address) => !trusted.has(address)) ?? chain[0] ?? peer,
    chain,
    vouched: vouched.lines,
    route: host === hostHeader && keyed.length === 0 ? '' : JSON.stringify([hostHeader, ...keyed]),
  }
}

/** RFC 7239 §4. */
function parseForwardedElement(element: string): Map<string, string> {
  return new Map(
    splitList(element, ';')
      .map(splitPair)
      .map(([name, value]) => [name.toLowerCase(), unquote(value)]),
  )
}

/** An address without brackets or a port; "unknown" for anything that is none. */
function bareAddress(node: string): string {
  const address = /^\[([^\]]*)\]/.exec(node)?.[1] ?? /^([\d.]+):\d+$/.exec(node)?.[1] ?? node
  return isIP(address) ? plainAddress(address) : 'unknown'
}

function formatForwarded({ chain, host, scheme }: Hop): string {
  const [first, ...rest] = chain.map((address) =>
    address.includes(':') ? `for="[${address}]"` : `for=${address || 'unknown'}`,
  )
  return [`${first}${host === '' ? '' : `;host="${host}"`};proto=${scheme}`, ...rest].join(', ')
}

const clientsOwn = (received: Fields) =>
  withoutHopByHop(received).filter((name) => !isForwardingHeader(dashed(name)) && !DROPPED.has(dashed(name)))

/** Some origins merge trailers into the headers, so a trailer may say nothing that a header could not. */
export function forwardedTrailers(received: Fields): Fields {
  return clientsOwn(received).filter((name) => name !== 'host' && dashed(name) !== 'content-length')
}

export function forwardedHeaders(received: Fields, hop: Hop, via: string): Fields {
  const kept = clientsOwn(received)
  const added = [...hop.vouched, 'X-Forwarded-For', hop.chain.join(', '), 'X-Forwarded-Proto', hop.scheme]
  if (hop.host !== '') added.push('X-Forwarded-Host', hop.host)
  added.push('X-Real-IP', hop.client, 'Forwarded', formatForwarded(hop), 'Via', via)
  return kept.plus(added)
}

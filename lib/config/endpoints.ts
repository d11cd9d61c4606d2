// Parses the listen addresses, origin URLs and Redis URLs of a config.
import { isIPv4, isIPv6 } from 'node:net'
import { LarderError } from './error.js'

export interface ListenAddress {
  /** Undefined means every interface. */
  host: string | undefined
  port: number
}

export const AN_ADDRESS = 'a port or host:port, such as 8080, "127.0.0.1:8080" or "[::1]:8080"'
export const AN_ORIGIN_URL = 'an http or https URL, such as "http://127.0.0.1:3000"'
export const A_REDIS_URL = 'a redis or rediss URL, such as "redis://127.0.0.1:6379"'

const HOST_AND_PORT = /^(?:http:\/\/)?(?:(?:\[([^\]]+)\]|([\w.-]+)|\*)?:)?(\d+)\/?$/i
const SCHEME = /^[a-z][a-z\d+.-]*:\/\//i

const invalid = (message: string) => new LarderError('config', message)

export function parseListenAddress(value: string | number): ListenAddress {
  const [, ipv6, name, port] = HOST_AND_PORT.exec(String(value).trim()) ?? []
  const badIpv6 = ipv6 !== undefined && !isIPv6(ipv6)
  const badIpv4 = name !== undefined && /^[\d.]+$/.test(name) && !isIPv4(name)
  if (port === undefined || badIpv6 || badIpv4) throw invalid(`expected ${AN_ADDRESS}`)
  if (Number(port) > 65_535) throw invalid('a port is at most 65535')
  return { host: ipv6 ?? name, port: Number(port) }
}

/** Returns the scheme, host, port and any path prefix, with no trailing slash. */
export function parseOriginUrl(value: string): string {
  const text = value.trim()
  if (/^unix:/i.test(text)) throw invalid('for a Unix socket, write the origin as { "socketPath": "/run/app.sock" }')
  // The URL parser would read "3000" as the address 0.0.11.184, and "http:/app" as a host named "http".
  if (/^(?:https?:\/\/)?:?\d+\/?$/i.test(text)) throw invalid('needs a host as well as a port, as in "127.0.0.1:3000"')
  const url = /^(?:\/|https?(?::(?!\/\/)|\/))/i.test(text) ? undefined : parseUrl(text, 'http')
  if (url?.protocol !== 'http:' && url?.protocol !== 'https:') throw invalid(`expected ${AN_ORIGIN_URL}`)
  if (url.username || url.password) throw invalid('an origin URL cannot hold a user name or password')
  if (/[?#]/.test(text)) throw invalid('an origin URL cannot hold a query or a fragment')
  return url.origin + url.pathname.replace(/(?<!\/)\/+$/, '')
}

/** Returns the full URL. The scheme defaults to `redis://`. */
export function parseRedisUrl(value: string): string {
  const url = parseUrl(value.trim(), 'redis')
  const known = url?.protocol === 'redis:' || url?.protocol === 'rediss:'
  if (!known || !url.hostname || !/^\/?\d*$/.test(url.pathname) || url.search || url.hash || !isDecodable(url)) {
    throw invalid(`expected ${A_REDIS_URL}, with any / ? # or % in its password percent-encoded`)
  }
  return url.href
}

function parseUrl(text: string, defaultScheme: string): URL | undefined {
  const whole = SCHEME.test(text) ? text : `${defaultScheme}://${text}`
  return URL.canParse(whole) ? new URL(whole) : undefined
}

function isDecodable({ username, password }: URL): boolean {
  try {
    decodeURIComponent(`${username}:${password}`)
    return true
  } catch {
    return false
  }
}

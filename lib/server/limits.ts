import type { ServerOptions } from 'node:http'

/** How long a listener waits for a client, in milliseconds. */
export interface ClientTimeouts {
  /** For a whole request head. */
  head: number
  /** For the next request. It is longer than a load balancer's usual minute, so that the balancer closes first. */
  idle: number
  /** For a client to read anything of what it is being sent. */
  send: number
}

export const CLIENT_TIMEOUTS: ClientTimeouts = { head: 30_000, idle: 75_000, send: 60_000 }

/** What makes a server of `node:http` keep to these. By default it would look for late heads only every 30 seconds. */
export function timeoutOptions({ head, idle }: ClientTimeouts): ServerOptions {
  return { headersTimeout: head, keepAliveTimeout: idle, connectionsCheckingInterval: Math.min(1000, head / 4) }
}

/** How long requests under way get to finish at shutdown. Docker kills a process ten seconds after asking it to stop. */
export const DRAIN_MS = 8000
/** How often a drain looks whether they have. */
export const DRAIN_POLL_MS = 10

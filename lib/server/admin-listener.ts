// The admin listener, which is a plain `node:http` server.
import { createServer, type IncomingMessage, type RequestListener, type Server, type ServerOptions } from 'node:http'
import { CLIENT_TIMEOUTS, DRAIN_POLL_MS, LINGER_MS } from './limits.js'

/** This fits a visitor's whole head of 64KB, percent-encoded into the query of `/explain`, with room to spare. */
const LARGEST_HEAD = 256 * 1024

const OPTIONS: ServerOptions = {
  headersTimeout: CLIENT_TIMEOUTS.head,
  keepAliveTimeout: CLIENT_TIMEOUTS.idle,
  // By default Node.js would look for late heads only every 30 seconds.
  connectionsCheckingInterval: 1000,
  maxHeaderSize: LARGEST_HEAD,
}

export function createAdminServer(handle: RequestListener): Server {
  return createServer(OPTIONS, (incoming, response) => {
    response.once('finish', () => cutOffIfStillSending(incoming))
    handle(incoming, response)
  })
}

/** Node.js would go on reading a body that has been refused, for as long as it comes. */
function cutOffIfStillSending(incoming: IncomingMessage): void {
  if (!incoming.complete) setTimeout(() => incoming.complete || incoming.socket.destroy(), LINGER_MS).unref()
}

/** Stops accepting connections, so that health checks fail at once, and lets a purge under way finish. */
export async function drainAdminServer(server: Server, milliseconds: number): Promise<void> {
  const poll = setInterval(() => server.closeIdleConnections(), DRAIN_POLL_MS)
  const deadline = setTimeout(() => server.closeAllConnections(), milliseconds)
  await new Promise((resolve) => server.close(resolve))
  clearInterval(poll)
  clearTimeout(deadline)
}

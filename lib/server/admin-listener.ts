import { createServer, type RequestListener, type Server } from 'node:http'
import { PATIENCE } from './limits.js'

const DRAIN_POLL_MS = 10

export function createAdminServer(handle: RequestListener): Server {
  return createServer({ headersTimeout: PATIENCE.head, keepAliveTimeout: PATIENCE.idle }, handle)
}

/** Takes no more connections, so that health checks fail at once, and lets a purge under way answer. */
export async function drainAdminServer(server: Server, milliseconds: number): Promise<void> {
  const poll = setInterval(() => server.closeIdleConnections(), DRAIN_POLL_MS)
  const deadline = setTimeout(() => server.closeAllConnections(), milliseconds)
  await new Promise((resolve) => server.close(resolve))
  clearInterval(poll)
  clearTimeout(deadline)
}

import { once } from 'node:events'
import { createServer } from 'node:http'
import { connect as connectHttp2, createServer as createHttp2Server } from 'node:http2'
import { text } from 'node:stream/consumers'
import { Admin } from '#lib/admin/admin.js'
import { resolveConfig } from '#lib/config/config.js'
import { publicLarder } from '#lib/middleware/larder.js'
import { Core } from '#lib/transport/core.js'
import { createClient } from './client.js'
import { createClock } from './clock.js'

/** What `createLarder` gives, on a clock that the test moves. `errors` collects its error events. */
export function openLarder(t, config = {}) {
  const clock = createClock()
  const core = new Core(resolveConfig(config), { now: clock.now })
  const admin = new Admin(core)
  const larder = publicLarder({ core, admin, close: () => core.close() })
  const errors = []
  larder.on('error', (error) => errors.push(error))
  t.teardown(() => larder.close())
  return { larder, clock, errors, engine: core.engine, next: (name) => new Promise((tell) => larder.on(name, tell)) }
}

/** The deadlines of handlers are those of the config's origin, which middleware never contacts. */
export const withTimeouts = (timeouts) => ({ origin: { url: 'http://127.0.0.1:1', timeouts } })

/** Serves a handler on a free loopback port until the test ends, and gives a client of it. */
export async function serve(t, handler) {
  const server = createServer(handler)
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => server.close().closeAllConnections())
  const url = `http://127.0.0.1:${server.address().port}`
  return { ...createClient(t, url, { host: 'shop.test' }), url, server }
}

/** Serves a handler over HTTP/2. `open` gives a stream, and `ask` resolves with the `Cache-Status` and the body. */
export async function serveHttp2(t, handler) {
  const server = createHttp2Server(handler)
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const session = connectHttp2(`http://127.0.0.1:${server.address().port}`)
  t.teardown(() => {
    session.destroy()
    server.close()
  })
  const open = (path, headers, body) =>
    session.request({ ':path': path, ':authority': 'shop.test', ...headers }).end(body)
  async function ask(...request) {
    const stream = open(...request)
    const [headers] = await once(stream, 'response')
    return [headers['cache-status'], await text(stream)]
  }
  return { open, ask }
}

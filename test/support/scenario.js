import { resolveConfig } from '#lib/config/config.js'
import { startServer } from '#lib/server/start.js'
import { createClient } from './client.js'
import { createClock } from './clock.js'
import { startOrigin } from './origin.js'

/** Options of `startServer` for every scenario in this process. */
export const serverOptions = {}

/**
 * The real proxy in front of a scripted origin, on a clock that the test moves. All of it ends with the test.
 *
 *     const { get, origin, clock } = await scenario(t, { rules: [{ path: '/*', ttl: '1m' }] })
 *     await get('/a')
 *     clock.advance('59s')
 *     t.ok((await get('/a')).hit)
 *
 * `config.origin` may hold further origin settings. To add a node, pass the first one's `{ origin, clock }`;
 * `shared.options` go to `startServer`.
 */
export async function scenario(t, config = {}, shared = {}) {
  const clock = shared.clock ?? createClock()
  const origin = shared.origin ?? (await startOrigin(t, { clock }))
  const resolve = (settings) =>
    resolveConfig({
      listen: '127.0.0.1:0',
      admin: { listen: '127.0.0.1:0' },
      log: { level: 'silent' },
      ...settings,
      origin: settings.origin?.urls || settings.origin?.url ? settings.origin : { url: origin.url, ...settings.origin },
    })
  const server = await startServer(resolve(config), { now: clock.now, ...serverOptions, ...shared.options })
  const { engine } = server.core
  const client = createClient(t, server.url, { host: 'shop.test' })
  let closing
  const close = () => (closing ??= server.close(0))
  t.teardown(close)

  return {
    ...client,
    origin,
    clock,
    server,
    engine,
    close,
    /** A client of the admin listener. */
    admin: server.adminUrl && createClient(t, server.adminUrl),
    /** Resolves with the number of entries purged, and rejects if the purge is not final. */
    async purge(request) {
      const { purged, failures } = await engine.purger.purge(request)
      if (failures.length > 0) throw new Error(failures.join('; '))
      return purged
    },
    reconfigure: (settings) => server.core.configure(resolve(settings)),
    /** Resolves at the engine's next event of that name, such as 'store'. Call it before what causes the event. */
    next: (name) =>
      new Promise((resolve) => {
        const stop = engine.events.on(name, (event) => {
          stop()
          resolve(event)
        })
      }),
    /** Resolves once the engine has been given `count` more requests. Call it before sending them. */
    arrivals(count) {
      return new Promise((resolve) => {
        const { respond } = engine
        let left = count
        engine.respond = (...args) => {
          if (--left === 0) {
            engine.respond = respond
            setImmediate(resolve)
          }
          return respond.apply(engine, args)
        }
      })
    },
  }
}

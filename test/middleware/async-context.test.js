// Apps keep their visitor in an AsyncLocalStorage, so a handler must never run in the context of another request.
import { AsyncLocalStorage } from 'node:async_hooks'
import { text } from 'node:stream/consumers'
import compression from 'compression'
import express from 'express'
import t from 'tap'
import { openLarder, serve } from '../support/app.js'
import { barrier } from '../support/waiting.js'

const visitor = new AsyncLocalStorage()
const signIn = (req, _res, next) => visitor.run(req.headers.authorization ?? 'guest', next)

await t.test("a refresh runs as its own visitor, when its stale answer is pipelined behind another's", async (t) => {
  const { larder, clock, next } = openLarder(t)
  const bothAsked = barrier()
  let stale = false
  const app = express().use(compression(), signIn)
  app.get('/account', async (_req, res) => res.send(await bothAsked))
  app.use((_req, _res, next) => {
    next()
    if (stale) setImmediate(bothAsked.open, 'account')
  })
  app.use(larder.middleware({ ttl: '1m', staleWhileRevalidate: '1m' }))
  app.use((_req, res) => res.send(`for ${visitor.getStore()}`))
  const { get, raw } = await serve(t, app)
  await get('/home')
  clock.advance('1m')
  stale = true
  await Promise.all([
    next('store'),
    raw(
      'GET /account HTTP/1.1\r\nHost: shop.test\r\nAuthorization: ann\r\n\r\n' +
        'GET /home HTTP/1.1\r\nHost: shop.test\r\nConnection: close\r\n\r\n',
    ),
  ])
  t.has(await get('/home'), { text: 'for guest', hit: true })
})

for (const way of ['middleware()', 'wrap()']) {
  await t.test(`${way}: a handler that waits for room goes on as its own visitor, whoever made the room`, async (t) => {
    const { larder } = openLarder(t, { caches: { default: { maxEntrySize: '100KB' } } })
    const leaderLeft = barrier()
    const seen = new Set()
    const handler = async (_req, res) => {
      res.setHeader('Cache-Control', 'public, max-age=60').write('x')
      await leaderLeft
      let pieces = 10
      const write = () => {
        seen.add(visitor.getStore())
        if (pieces-- > 0) res.write('x'.repeat(100_000), write)
        else res.end()
      }
      write()
    }
    const cached = way === 'wrap()' ? [larder.wrap(handler)] : [larder.middleware(), handler]
    const { open, server } = await serve(t, express().use(signIn, ...cached))
    server.once('connection', (socket) => socket.once('close', leaderLeft.open))
    const leader = await open('/report')
    const follower = await open('/report', { authorization: 'ann' })
    leader.destroy()
    t.equal((await text(follower)).length, 1_000_001)
    t.same([...seen], ['guest'])
  })
}

// The examples as they are shipped, and `wrap()` around the frameworks that need it.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { Readable } from 'node:stream'
import { text } from 'node:stream/consumers'
import { fileURLToPath } from 'node:url'
import { getRequestListener } from '@hono/node-server'
import Fastify from 'fastify'
import { Hono } from 'hono'
import Koa from 'koa'
import t from 'tap'
import { openLarder, serve } from '../support/app.js'
import { createClient } from '../support/client.js'

const JSON_BODY = { 'content-type': 'application/json' }

for (const name of ['express', 'connect', 'koa', 'fastify', 'hono']) {
  await t.test(`examples/${name}.js`, async (t) => {
    const file = fileURLToPath(new URL(`../../examples/${name}.js`, import.meta.url))
    const child = spawn(process.execPath, [file], { env: { PORT: '0' }, stdio: ['ignore', 'pipe', 'inherit'] })
    t.teardown(() => child.kill())
    const url = new URL(String((await once(child.stdout, 'data'))[0]))
    const { get, send } = createClient(t, url)
    const first = await get(url.pathname)
    t.match(first, { status: 200, stored: true, text: '"id":"7"' })
    t.has(await get(url.pathname), { hit: true, text: first.text })
    t.equal((await get(url.pathname, { 'if-none-match': first.headers.etag })).status, 304)
    t.ok((await send('PUT', url.pathname, JSON_BODY, '{}')).status < 300)
    t.not((await get(url.pathname)).text, first.text)
  })
}

/** Each answers a GET with a stream of `page(url, cookie)`, and a POST with its body. */
const FRAMEWORKS = {
  Koa(page) {
    const app = new Koa().use(async (ctx) => {
      ctx.body = ctx.method === 'POST' ? await text(ctx.req) : page(ctx.url, ctx.get('cookie'))
    })
    return Object.assign(app, { silent: true }).callback()
  },
  async Fastify(page) {
    const app = Fastify()
    app.get('/a', (request) => page(request.url, request.headers.cookie)).post('/a', (request) => request.body)
    await app.ready()
    return app.routing
  },
  Hono(page) {
    const app = new Hono().onError((_error, c) => c.text('failed', 500))
    app.get('/a', (c) =>
      c.body(Readable.toWeb(page(c.req.url.replace('http://shop.test', ''), c.req.header('cookie')))),
    )
    app.post('/a', async (c) => c.text(await c.req.text()))
    return getRequestListener(app.fetch, { overrideGlobalObjects: false })
  },
}

for (const [name, build] of Object.entries(FRAMEWORKS)) {
  await t.test(name, async (t) => {
    const defaults = { ttl: '1m', staleWhileRevalidate: '1m', cookies: 'strip', query: { ignore: ['utm_*'] } }
    const { larder, clock, next, errors } = openLarder(t, { defaults })
    let runs = 0
    const handler = await build((url, cookie) => {
      if (++runs === 3) throw new Error('broken')
      return Readable.from([Buffer.from(`${url} ${cookie || 'no cookie'}`), Buffer.from(` #${runs}`)])
    })
    const { get, post } = await serve(t, larder.wrap(handler))
    const crowd = await Promise.all([1, 2, 3].map((n) => get(`/a?utm_id=${n}`, { cookie: `user=${n}` })))
    t.same(new Set(crowd.map(({ text }) => text)), new Set(['/a no cookie #1']))
    clock.advance('90s')
    const refreshed = next('store')
    t.match(await get('/a', { connection: 'close' }), { text: '#1', detail: 'stale-while-revalidate' })
    await refreshed
    t.match(await get('/a'), { text: '#2', hit: true })
    clock.advance('10m')
    t.match(await get('/a'), { text: '#2', detail: 'stale-if-error' })
    const upload = JSON.stringify({ text: 'x'.repeat(500_000) })
    t.ok((await post('/a', JSON_BODY, upload)).text === upload)
    t.match(await get('/a'), { text: '#4', stored: true })
    t.same(errors, [])
  })
}

await t.test('wrap() reports a rejected handler, and keeps its message from the client', async (t) => {
  const { larder, errors } = openLarder(t)
  const cause = new Error('the database is down')
  const { get } = await serve(
    t,
    larder.wrap(() => Promise.reject(cause)),
  )
  const { status, text } = await get('/a')
  t.same([status, text.includes('database'), errors.map((error) => error.cause)], [502, false, [cause]])
})

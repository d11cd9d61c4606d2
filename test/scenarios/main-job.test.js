import t from 'tap'
import { scenario } from '../support/scenario.js'

const PAGE = { headers: { 'content-type': 'text/html' }, body: '<p>hello</p>'.repeat(200) }

t.test('a rule gives a silent origin a miss, a hit, a 304 and gzip, until a purge', async (t) => {
  const { get, origin, clock, purge } = await scenario(t, { rules: [{ path: '/shop/*', ttl: '1m' }] })
  origin.answers(PAGE)

  const miss = await get('/shop/a')
  t.equal(miss.cacheStatus, 'Larder; fwd=uri-miss; stored')
  t.match(miss.headers, { 'cache-control': 'max-age=60', expires: clock.date(60), via: '1.1 larder' })

  clock.advance('2s')
  const hit = await get('/shop/a', { 'accept-encoding': 'gzip' })
  t.equal(hit.cacheStatus, 'Larder; hit; ttl=58')
  t.match(hit.headers, { age: '2', 'content-encoding': 'gzip', etag: `W/${miss.headers.etag}` })
  t.equal(hit.text, PAGE.body)
  t.equal((await get('/shop/a', { 'if-none-match': hit.headers.etag })).status, 304)
  t.equal(origin.count, 1)

  t.equal(await purge({ url: '/shop/a' }), 1)
  t.notOk((await get('/shop/a')).hit)
  t.equal((await get('/elsewhere')).cacheStatus, 'Larder; fwd=uri-miss; detail=no-lifetime')
})

t.test('a crowd makes one fetch, and streams a large body from it', async (t) => {
  const { get, origin, arrivals } = await scenario(t)
  const body = 'x'.repeat(3_000_000)
  const held = origin.holdsNext({ body })
  const allWaiting = arrivals(20)
  const answers = Promise.all(Array.from({ length: 20 }, () => get('/large')))
  await allWaiting
  held.release()

  t.ok((await answers).every(({ text }) => text === body))
  t.equal(origin.count, 1)
  t.ok((await get('/large')).hit)
})

t.test('a body over the limit streams through', async (t) => {
  const { get, origin } = await scenario(t, { caches: { default: { maxEntrySize: '100KB' } } })
  origin.answers((_request, response) => {
    response.setHeader('cache-control', 'max-age=60').write('y'.repeat(2_000_000))
    response.end('z')
  })
  t.equal((await get('/huge')).bytes.length, 2_000_001)
  t.notOk((await get('/huge')).hit)
})

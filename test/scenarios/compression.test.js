import { buffer } from 'node:stream/consumers'
import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from 'node:zlib'
import t from 'tap'
import { scenario } from '../support/scenario.js'
import { page, saying, streamsNext, TEXT } from './answers.js'

const accepting = (codings) => (codings === undefined ? {} : { 'accept-encoding': codings })
const codingOf = ({ headers }) => headers['content-encoding'] ?? 'identity'

t.test('any mix of Accept-Encoding costs one fetch, and decodes to the same bytes', async (t) => {
  const { get, origin, next } = await scenario(t)
  const cases = [
    [undefined, 'identity'],
    ['gzip', 'gzip'],
    ['GZIP;q=0.1, deflate', 'gzip'],
    ['*, br;q=0', 'gzip'],
    ['gzip;q=0', 'identity'],
    ['gzip;q=0.5, identity', 'identity'],
    ['zstd', 'identity'],
    ['', 'identity'],
  ]
  for (const body of [TEXT, TEXT.repeat(50)]) {
    origin.answers(page({ vary: 'Accept-Encoding' }, body))
    const stored = next('store')
    for (const [codings, expected] of cases) {
      const answer = await get(`/${body.length}`, accepting(codings))
      await stored
      t.same(
        [codingOf(answer), answer.text === body, answer.headers.vary],
        [expected, true, 'Accept-Encoding'],
        codings,
      )
      t.equal(Number(answer.headers['content-length']), answer.bytes.length)
    }
  }
  t.equal(origin.count, 2)
})

t.test('only compressible types of 512 bytes or more are recoded, and only they vary', async (t) => {
  const { get, origin } = await scenario(t)
  const cases = [
    [page({}, 'x'.repeat(512)), true],
    [page({ 'content-type': 'application/ld+json; charset=utf-8' }), true],
    [page({}, 'x'.repeat(511)), false],
    [page({ 'content-type': 'image/png' }), false],
    [page({ 'cache-control': 'max-age=60, no-transform' }), false],
  ]
  for (const [at, [answer, recoded]] of cases.entries()) {
    origin.answers(answer)
    const { headers } = await get(`/${at}`, accepting('gzip'))
    t.same([headers['content-encoding'], headers.vary], recoded ? ['gzip', 'Accept-Encoding'] : [undefined, undefined])
  }
})

t.test('Brotli is made in the background for an entry that is asked for again', async (t) => {
  const { get, origin, engine } = await scenario(t)
  origin.answers(page({ etag: '"v1"' }))
  const browser = accepting('gzip, deflate, br')
  t.equal(codingOf(await get('/a', browser)), 'gzip')
  await engine.services.brotli.idle()
  t.equal(codingOf(await get('/a', browser)), 'gzip')
  await engine.services.brotli.idle()
  t.has(await get('/a', browser), { text: TEXT, headers: { 'content-encoding': 'br', etag: 'W/"v1"' } })
  t.equal(codingOf(await get('/a', accepting('gzip, br;q=0.9'))), 'gzip')
})

t.test('Brotli that was under way does not bring a purged body back', async (t) => {
  const { get, origin, engine, purge, next } = await scenario(t)
  origin.answersNext(page({}, TEXT.repeat(200)), page({}, `new ${TEXT}`))
  await Promise.all([next('store'), get('/a')])
  await get('/a', accepting('gzip, br'))
  await purge({ url: '/a' })
  await get('/a')
  await engine.services.brotli.idle()
  t.equal((await get('/a', accepting('gzip, br'))).text, `new ${TEXT}`)
})

t.test('an origin may answer in gzip, deflate or Brotli, at once or slowly', async (t) => {
  const { get, open, origin } = await scenario(t)
  origin.answers(page())
  const { etag } = (await get('/plain')).headers
  const forms = [
    ['gzip', gzipSync],
    ['deflate', deflateSync],
    ['deflate', deflateRawSync],
    ['br', brotliCompressSync],
  ]
  for (const [at, [coding, encode]] of forms.entries()) {
    const answer = page({ 'content-encoding': coding }, encode(TEXT))
    origin.answers(answer)
    t.has(await get(`/${at}`), { text: TEXT, headers: { etag, 'content-encoding': undefined } })
    t.has(await get(`/${at}`, accepting('gzip')), { hit: true, text: TEXT, headers: { 'content-encoding': 'gzip' } })

    const streaming = streamsNext(origin, answer.headers, answer.body.subarray(0, 1))
    const slow = await open(`/slow/${at}`)
    ;(await streaming).end(answer.body.subarray(1))
    t.equal(String(await buffer(slow)), TEXT)
  }
})

t.test('a recoded form has a weak ETag, and no digest of the old bytes', async (t) => {
  const { get, origin } = await scenario(t)
  const proof = { etag: '"v1"', 'content-digest': 'sha-256=:AAAA:', 'content-md5': 'AAAA' }
  const recoded = { etag: 'W/"v1"', 'content-digest': undefined, 'content-md5': undefined }
  origin.answersNext(page(proof), page({ ...proof, 'content-encoding': 'gzip' }, gzipSync(TEXT)))
  t.has((await get('/plain', accepting('gzip'))).headers, recoded)
  t.has((await get('/plain')).headers, proof)
  t.has((await get('/gzipped', accepting('gzip'))).headers, proof)
  t.has((await get('/gzipped')).headers, recoded)
})

t.test('a body in an unknown coding is stored and served as it came', async (t) => {
  const { get, origin } = await scenario(t)
  origin.answers(page({ 'content-encoding': 'rot13' }))
  await get('/a')
  t.has(await get('/a', accepting('gzip')), { hit: true, text: TEXT, headers: { 'content-encoding': 'rot13' } })
})

t.test('gzip that may not be transformed goes only to clients that take it', async (t) => {
  const { get, origin } = await scenario(t)
  origin.answers(({ headers }) =>
    headers['accept-encoding'] === 'gzip'
      ? saying('max-age=60, no-transform', { 'content-encoding': 'gzip' }, gzipSync(TEXT))
      : saying('max-age=60, no-transform', {}, TEXT),
  )
  t.equal(codingOf(await get('/a', accepting('gzip, br'))), 'gzip')
  t.has(await get('/a'), { text: TEXT, headers: { 'content-encoding': undefined } })
})

t.test('a body that does not decode, or inflates past the limit, passes as it came', async (t) => {
  const { get, origin, engine } = await scenario(t, { caches: { default: { maxEntrySize: '100KB' } } })
  const cases = [
    ['undecodable', Buffer.from('not gzip')],
    ['undecodable', deflateSync(TEXT)],
    ['undecodable', gzipSync(TEXT).subarray(0, 40)],
    ['too-large', gzipSync(Buffer.alloc(100 * 1024 + 1))],
    ['too-large', gzipSync(Buffer.alloc(30_000_000))],
  ]
  for (const [at, [detail, body]] of cases.entries()) {
    origin.answers(page({ 'content-encoding': 'gzip' }, body))
    const answer = await get(`/${at}`, accepting('gzip'))
    t.same([answer.detail, answer.bytes.equals(body)], [detail, true])
  }
  t.equal(engine.caches.get('default').memory.usage.entries, 0)
  origin.answers(page({ 'content-encoding': 'gzip' }, gzipSync(Buffer.alloc(100 * 1024))))
  const fits = await get('/fits')
  t.same([fits.stored, fits.bytes.length], [true, 100 * 1024])
})

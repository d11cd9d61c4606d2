import express from 'express'
import express4 from 'express4'
import t from 'tap'
import { Admin } from '#lib/admin/admin.js'
import { LarderError } from '#lib/config/error.js'
import { adminScenario, apiOf, bearer, serve, TOKEN, withToken } from './support.js'

const ALL = '{"all":true}'
const FORM = { 'content-type': 'application/x-www-form-urlencoded' }
const detailOf = (response) => JSON.parse(response.text).detail

t.test('with a token, only health and the dashboard are open', async (t) => {
  const { admin, get, reconfigure } = await adminScenario(t, withToken)
  await get('/a')
  const wrong = ['Bearer ', 'Bearer open', `Bearer ${TOKEN}!`, `Basic ${TOKEN}`, TOKEN, `Bearer ${TOKEN.toUpperCase()}`]
  for (const headers of [{}, ...wrong.map((authorization) => ({ authorization }))]) {
    const refused = await admin.post('/purge', headers, ALL)
    t.equal(refused.status, 401, JSON.stringify(headers))
    t.match(refused.headers, { 'content-type': 'application/problem+json', 'www-authenticate': /^Bearer/ })
  }
  for (const path of ['/stats', '/metrics', '/entries', '/explain?url=/', '/reload', '/warm', '/nothing'])
    t.equal((await admin.get(path)).status, 401, path)
  t.ok((await get('/a')).hit, 'nothing was purged')
  t.equal((await admin.get('/healthz')).text, '{"status":"ok"}\n')
  t.equal((await admin.get('/stats', { authorization: `bearer  ${TOKEN}`, host: 'cache.internal' })).status, 200)

  await reconfigure({ admin: { listen: '127.0.0.1:0', token: 'another' } })
  t.equal((await admin.get('/stats', bearer)).status, 401, 'a changed token counts at once')
  await reconfigure({ admin: false })
  t.equal((await admin.get('/stats')).status, 404, 'turning it off does not open it')
})

t.test('with no token, no web page can make a browser act on it', async (t) => {
  const { admin, get, origin, server } = await adminScenario(t)
  const { host, port } = new URL(server.adminUrl)
  await get('/a')
  for (const headers of [
    { host: `rebound.test:${port}` },
    { host: `localhost.rebound.test:${port}` },
    { host: '127.0.0.1.rebound.test' },
    { origin: 'https://elsewhere.test' },
    { origin: 'null' },
    { origin: 'http://127.0.0.1:1' },
    { 'sec-fetch-site': 'cross-site' },
    { 'sec-fetch-site': 'same-site' },
    { referer: 'https://elsewhere.test/page' },
    { 'x-forwarded-for': '203.0.113.9' },
  ]) {
    t.equal((await admin.post('/purge', headers, ALL)).status, 403, JSON.stringify(headers))
    t.equal((await admin.get('/explain?url=/b', headers)).status, 403)
  }
  t.ok((await get('/a')).hit)
  t.equal(origin.count, 1)

  for (const headers of [
    { host: `LOCALHOST:${port}` },
    { host: `[::1]:${port}` },
    { origin: `http://${host}`, 'sec-fetch-site': 'same-origin' },
    { referer: `http://${host}/` },
    { 'sec-fetch-site': 'none' },
  ])
    t.equal((await admin.get('/stats', headers)).status, 200, JSON.stringify(headers))
  t.equal((await admin.get('/healthz', { 'sec-fetch-site': 'cross-site' })).status, 200, 'a link may lead to it')
})

t.test('mistakes get a problem that names them', async (t) => {
  const { admin, get } = await adminScenario(t)
  await get('/a')
  const purge = (body, headers) => admin.post('/purge', headers, body)
  for (const [response, status, detail] of [
    [await admin.get('/nothing'), 404, /POST \/purge/],
    [await admin.get('/purge'), 405, /takes POST/],
    [await admin.post('/purge?soft=true', {}, ALL), 400, /"soft".*JSON body/],
    [await admin.get('/explain?url=/a?b=1&c=2'), 400, /"c".*%26/],
    [await purge(''), 400, /empty/],
    [await purge("'{url:/a}'"), 400, /not JSON.*shell/],
    [await purge('null'), 400, /is an object/],
    [await purge('{"url":"/a","all":true}'), 400, /exactly one/],
    [await purge('{"tag":"a"}'), 400, /no "tag"/],
    [await purge('{"url":"shop.test/a"}'), 400, /neither a path/],
    [await purge('{"all":true,"cache":"other"}'), 400, /no cache named "other"/],
    [await purge(Buffer.from('{"url":"/\xef\xf0\xe8\xe2\xe5\xf2"}', 'latin1')), 400, /UTF-8/],
    [await purge(ALL, { 'content-encoding': 'gzip' }), 415, /Content-Encoding/],
    [await admin.post('/reload'), 409, /no config file/],
  ]) {
    t.match(JSON.parse(response.text), { status, detail, title: String })
    t.match(response, { status, headers: { 'content-type': 'application/problem+json' } })
  }
  t.equal((await admin.post('/stats')).headers.allow, 'GET, HEAD')
  t.ok((await get('/a')).hit)
})

t.test('a body may be 1MB, and no more', async (t) => {
  const { admin } = await adminScenario(t)
  const padded = (length) => ALL.padEnd(length)
  t.equal((await admin.post('/purge', {}, padded(1024 * 1024))).status, 200)
  for (const headers of [{}, { 'transfer-encoding': 'chunked' }]) {
    const refused = await admin.post('/purge', headers, padded(1024 * 1024 + 1))
    t.match([refused.status, detailOf(refused)], [413, /1MB/])
  }
  const unsent = await admin.raw(
    'POST /purge HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Length: 9999999999\r\n\r\n',
  )
  t.match(unsent, /^HTTP\/1.1 413/, 'a declared length is refused before the body comes')
})

t.test('a body is read as people send it', async (t) => {
  const { admin, get } = await adminScenario(t)
  const text = '{\r\n"url": "/café"}\r\n'
  for (const [name, body] of Object.entries({
    plain: text,
    'UTF-8 with a mark': `\ufeff${text}`,
    'UTF-16LE with a mark': Buffer.from(`\ufeff${text}`, 'utf16le'),
    'UTF-16LE': Buffer.from(text, 'utf16le'),
    'UTF-16BE with a mark': Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
    'Windows-1252': Buffer.from(text, 'latin1'),
  })) {
    await get('/caf%C3%A9')
    t.equal((await admin.post('/purge', FORM, body)).text, '{"purged":1}\n', name)
  }
})

t.test('a reload answers with what it found', async (t) => {
  const { server, engine } = await adminScenario(t)
  const errors = []
  engine.events.on('error', ({ error }) => errors.push(error.message))
  let reload = async () => ({ restartNeeded: ['listen'] })
  const api = apiOf(await serve(t, new Admin(server.core, { reload: () => reload() }).handle))
  t.same((await api.post('/reload')).json, { restartNeeded: ['listen'] })
  reload = () => Promise.reject(new LarderError('config', 'proxy.config.json:3: unknown key'))
  t.match((await api.post('/reload')).json, { status: 400, detail: 'proxy.config.json:3: unknown key' })
  reload = () => Promise.reject(new Error('a private matter'))
  const failed = await api.post('/reload')
  t.equal(failed.status, 500)
  t.notMatch(failed.text, /private/)
  t.same(errors, ['a private matter'])
})

for (const [version, framework] of Object.entries({ 5: express, 4: express4 })) {
  t.test(`mounted under a prefix in Express ${version}`, async (t) => {
    const { server, get } = await adminScenario(t, withToken)
    const any = { type: '*/*' }
    const parsers = {
      none: (_request, _response, next) => next(),
      json: framework.json(),
      text: framework.text(any),
      raw: framework.raw(any),
      form: framework.urlencoded({ extended: false }),
      extended: framework.urlencoded({ extended: true }),
      drained: (request, _response, next) => request.on('end', next).resume(),
    }
    const app = framework()
    for (const [name, parser] of Object.entries(parsers)) app.use(`/${name}/_cache`, parser, server.admin.handle)
    const client = await serve(t, app)
    const purge = (name, headers, body) => client.post(`/${name}/_cache/purge`, { ...bearer, ...headers }, body)

    for (const name of ['none', 'json', 'text', 'raw', 'form', 'extended']) {
      for (const headers of [{ 'content-type': 'application/json' }, FORM]) {
        await get('/a')
        t.equal(
          (await purge(name, headers, '{"url":"/a"}')).text,
          '{"purged":1}\n',
          `${name} ${headers['content-type']}`,
        )
      }
    }
    await get('/a')
    t.equal((await purge('form', FORM, '{"url": "/a"}')).text, '{"purged":1}\n', 'with a space')
    for (const url of ['/a+b', '/a%2Fb', '/a?b=c&d'])
      t.equal((await purge('form', FORM, JSON.stringify({ url }))).status, 415, `a form parser garbles ${url}`)
    t.match(detailOf(await purge('drained', FORM, ALL)), /read it first/)
    t.equal((await client.get('/json/_cache/stats')).status, 401)
    t.match(await client.get('/json/_cache'), { status: 308, headers: { location: './_cache/' } })
    t.equal((await client.get('/json/_cache/')).status, 200)
  })
}

t.test('the dashboard is served under a strict policy, and nothing beside it is', async (t) => {
  const { admin } = await adminScenario(t, withToken)
  const page = await admin.get('/')
  t.match(page.headers, { 'content-type': /^text\/html/, 'x-content-type-options': 'nosniff' })
  t.match(page.headers['content-security-policy'], /default-src 'none'.*frame-ancestors 'none'/)
  t.notMatch(page.headers['content-security-policy'], /unsafe|\*/)
  const files = [...page.text.matchAll(/(?:src|href)="([^"#]+\.(?:js|css))"/g)].map(([, name]) => name)
  t.ok(files.length > 0)
  for (const name of files) {
    t.notMatch(name, /^\/|:/, 'relative, so that it works under a prefix')
    t.match(await admin.get(`/${name}`), { status: 200, headers: { 'content-type': /^text\/(?:javascript|css)/ } })
  }
  for (const path of ['/admin.js', '/../admin.js', '/..%2fadmin.js', '/%2e%2e/admin.js', '//admin.js'])
    t.equal((await admin.get(path, bearer)).status, 404, path)
})

import t from 'tap'
import { scenario } from '../support/scenario.js'
import { inTurn, lifetimeOf, SILENT, saying, validating } from './answers.js'

const COOKIE = { cookie: 'session=alice' }
const BEARER = { authorization: 'Bearer alice' }
const underTtl = (ttl, settings) => ({ rules: [{ path: '/*', ttl, ...settings }] })

t.test('under a ttl rule and a silent origin, a request with credentials neither fills nor reads', async (t) => {
  const { get, origin } = await scenario(t, underTtl('1h', { credentialHeaders: ['X-Tenant-Key'] }))
  origin.answers(SILENT)
  const names = ['cookie', 'authorization', 'x-api-key', 'api-key', 'x-auth-token', 'x-access-token']
  for (const name of [...names, 'x-forwarded-user', 'x-tenant-key', 'x_api_key']) {
    const turnedAway = `Larder; fwd=bypass; detail=${name === 'cookie' ? 'cookie' : 'authorization'}`
    const own = await get(`/${name}`, { [name]: 'a=1' })
    t.has(own, { cacheStatus: turnedAway, headers: { 'cache-control': undefined } }, name)
    t.equal((await get(`/${name}`)).cacheStatus, 'Larder; fwd=uri-miss; stored')
    t.equal((await get(`/${name}`, { [name]: 'a=1' })).cacheStatus, turnedAway)
    t.ok((await get(`/${name}`)).hit, 'and the shared entry stays')
  }
})

t.test('a reload that the origin answers with 304 still names the credentials', async (t) => {
  const { get, head, origin } = await scenario(t, underTtl('1h'))
  origin.answers(validating({ headers: { etag: '"1"' } }))
  const reload = { 'if-none-match': '"1"' }
  await get('/a', COOKIE)
  for (const send of [get, head]) {
    t.has(await send('/a', { ...COOKIE, ...reload }), { status: 304, cacheStatus: 'Larder; fwd=bypass; detail=cookie' })
    t.has(await send('/b', { ...BEARER, ...reload }), { status: 304, detail: 'authorization' })
  }
})

t.test('a lifetime that the origin stated covers cookies; Authorization needs its permission too', async (t) => {
  const proxy = await scenario(t)
  const cases = [
    [{ 'cache-control': 'max-age=60' }, 60, 'authorization'],
    [{ expires: proxy.clock.date(60) }, 60, 'authorization'],
    [{ 'cache-control': 'public, max-age=60' }, 60, 60],
    [{ 'cache-control': 's-maxage=60' }, 60, 60],
    [{ 'cache-control': 'max-age=60, must-revalidate' }, 60, 60],
    [{ 'cache-control': 'public, max-age=0, stale-while-revalidate=60', etag: '"1"' }, 'cookie', 'authorization'],
    [{ 'cache-control': 'public', 'last-modified': proxy.clock.date(-1000) }, 'cookie', 'authorization'],
  ]
  for (const [at, [headers, withCookie, withBearer]] of cases.entries()) {
    proxy.origin.answers({ headers })
    t.equal(await lifetimeOf(proxy, `/cookie/${at}`, COOKIE), withCookie)
    t.equal(await lifetimeOf(proxy, `/bearer/${at}`, BEARER), withBearer)
    await proxy.get(`/anonymous/${at}`)
    t.equal((await proxy.get(`/anonymous/${at}`, BEARER)).hit, withBearer === 60)
  }
})

t.test('a rule can shorten that lifetime, and never lengthen it', async (t) => {
  const proxy = await scenario(t, {
    rules: [
      { path: '/short', ttl: 10 },
      { path: '/*', ttl: '1h', staleWhileRevalidate: '1h', staleIfError: '1h' },
    ],
  })
  const { get, clock, origin } = proxy
  t.equal(await lifetimeOf(proxy, '/short', COOKIE), 10)
  t.equal((await get('/by-alice', COOKIE)).headers['cache-control'], 'max-age=60')
  t.equal((await get('/by-alice')).cacheStatus, 'Larder; hit; ttl=60', 'the limit holds for every later reader')
  await get('/by-nobody')

  clock.advance(60)
  await origin.stop()
  t.equal((await get('/by-alice')).status, 502, 'with no stale window of the rule')
  t.ok((await get('/by-nobody')).hit)
  t.equal((await get('/by-nobody', COOKIE)).status, 502)
})

t.test('what credentials filled gets the stale windows that the origin stated', async (t) => {
  const { get, clock, origin } = await scenario(t)
  origin.answers(saying('max-age=60, stale-if-error=10'))
  await get('/a', COOKIE)
  await origin.stop()
  clock.advance(69)
  t.equal((await get('/a', COOKIE)).detail, 'stale-if-error')
  clock.advance(1)
  t.equal((await get('/a')).status, 502)
})

t.test('the limit outlasts a revalidation by an anonymous request', async (t) => {
  const { get, clock, origin } = await scenario(t, underTtl('1h'))
  origin.answers(validating(saying('max-age=60', { etag: '"1"' })))
  await get('/a', COOKIE)
  clock.advance(60)
  t.match((await get('/a')).cacheStatus, 'fwd-status=304')
  t.equal((await get('/a')).cacheStatus, 'Larder; hit; ttl=60')
})

t.test('under a ttl rule, analytics cookies alone leave a request anonymous', async (t) => {
  const { get, origin } = await scenario(t, { rules: [{ path: '/ruled', ttl: 60 }] })
  origin.answers(SILENT)
  const analytics = '_ga=1; _ga_ABC=2; _gid=3; _fbp=4'
  t.ok((await get('/ruled', { cookie: analytics })).stored)
  t.notOk(origin.last.headers.cookie)
  for (const cookie of [`${analytics}; session=1`, '_gallery_session=1']) {
    t.equal((await get('/ruled', { cookie })).detail, 'cookie')
    t.equal(origin.last.headers.cookie, cookie)
  }
  await get('/unruled', { cookie: analytics })
  t.equal(origin.last.headers.cookie, analytics)
})

t.test('a credential in keyHeaders has its own entries, which clients are told are private', async (t) => {
  const { get, origin } = await scenario(t, underTtl(60, { keyHeaders: ['Authorization'] }))
  origin.answers(SILENT)
  await get('/a', BEARER)
  t.has(await get('/a', BEARER), { hit: true, headers: { 'cache-control': 'max-age=60, private' } })
  t.notOk((await get('/a', { authorization: 'Bearer bob' })).hit)
  t.notOk((await get('/a')).hit)
  t.equal((await get('/a', { ...BEARER, ...COOKIE })).detail, 'cookie', 'another credential is still outside the key')
})

t.test('a signed request reaches the origin as sent', async (t) => {
  const { get, head, origin } = await scenario(t)
  origin.answers(saying('public, max-age=60'))
  await head('/a', BEARER)
  const headers = { ...BEARER, range: 'bytes=0-1', 'if-none-match': '"1"', 'accept-encoding': 'zstd, br' }
  await get('/b', headers)
  t.has(origin.requests, [{ method: 'HEAD' }, { method: 'GET', url: '/b', headers }])
  t.equal(origin.count, 2)
})

t.test("nobody gets another's Set-Cookie", async (t) => {
  const proxy = await scenario(t, { rules: [{ path: '/ignoring', ignore: ['set-cookie'] }] })
  const { get, origin, clock } = proxy
  const greeting = ({ number }) => saying('max-age=60', { 'set-cookie': `id=${number}` })
  origin.answers(greeting)
  for (const [path, expected] of [
    ['/plain', [['id=1'], ['id=2']]],
    ['/ignoring', [['id=3'], undefined]],
  ]) {
    const held = origin.holdsNext()
    const answers = await inTurn(
      proxy,
      () => get(path),
      () => get(path),
    )
    held.release()
    t.same(
      (await Promise.all(answers)).map(({ headers }) => headers['set-cookie']),
      expected,
    )
  }

  origin.answers(validating(saying('max-age=60', { etag: '"1"' }, 'body'), { 'set-cookie': 'id=304' }))
  await get('/renewed')
  clock.advance(60)
  t.has(await get('/renewed'), { status: 200, text: 'body', headers: { 'set-cookie': ['id=304'] } })
  t.notOk((await get('/renewed')).headers['set-cookie'])
})

t.test("a 304 that leans on the stored lifetime does not share one visitor's headers", async (t) => {
  const { get, origin, clock } = await scenario(t)
  for (const [at, [stored, restated, shared]] of [
    [{ 'cache-control': 'public, max-age=60' }, {}, undefined],
    [{ 'cdn-cache-control': 'public, max-age=60' }, { 'cache-control': 'private' }, undefined],
    [{ 'cache-control': 'public, max-age=60' }, { 'cache-control': 'public, max-age=60' }, 'ann'],
  ].entries()) {
    for (const [name, user] of Object.entries({ COOKIE, BEARER })) {
      const path = `/${at}/${name}`
      origin.answersNext({ headers: { ...stored, etag: '"1"' }, body: 'body' })
      await get(path)
      clock.advance(60)
      origin.answersNext({ status: 304, headers: { ...restated, 'x-user': 'ann' } })
      t.match(await get(path, user), { text: 'body', cacheStatus: /fwd-status=304/ })
      const { hit, headers } = await get(path)
      t.same([hit, headers['x-user']], [true, shared], path)
    }
  }

  clock.advance(60)
  origin.answersNext({ status: 304, headers: { 'set-cookie': 'id=1', 'x-user': 'ann' } })
  t.has(await get('/0/COOKIE', COOKIE), { detail: 'set-cookie', headers: { 'set-cookie': ['id=1'], 'x-user': 'ann' } })
})

t.test('those who wait get only what they may share', async (t) => {
  const proxy = await scenario(t, underTtl(60))
  const { get, origin } = proxy
  origin.answers(({ headers }) => ({ ...SILENT, body: headers.cookie ?? headers.authorization ?? 'nobody' }))
  for (const [at, users] of [
    [COOKIE, {}, BEARER, {}],
    [{}, COOKIE, BEARER, {}],
  ].entries()) {
    const before = origin.count
    const held = origin.holdsNext()
    const answers = await inTurn(proxy, ...users.map((user) => () => get(`/${at}`, user)))
    held.release()
    t.same(
      (await Promise.all(answers)).map(({ text }) => text),
      users.map((user) => Object.values(user)[0] ?? 'nobody'),
    )
    t.equal(origin.count - before, 3, 'the anonymous ones still share a fetch')
  }
})

t.test("a personal key makes a response private under the origin's own lifetime too", async (t) => {
  const { get, origin, clock } = await scenario(t, {
    defaults: { cookies: { key: ['session'] }, keyHeaders: ['Authorization'] },
  })
  const stated = { 'cache-control': 'public, max-age=60, s-maxage=90, immutable', 'cdn-cache-control': 'max-age=99' }
  origin.answers({ headers: stated })
  const told = { 'cache-control': 'max-age=60, immutable, private', 'cdn-cache-control': undefined }
  for (const user of [COOKIE, BEARER]) {
    for (const hit of [false, true])
      t.has(await get('/a', user), { hit, headers: { ...told, expires: clock.date(60) } })
  }
  t.has((await get('/a')).headers, stated)
  origin.answers({ headers: { 'last-modified': clock.date(-100) } })
  t.equal((await get('/guessed', COOKIE)).headers['cache-control'], 'private')
})

t.test('a credential header counts with dashes or underscores, however the rule spells it', async (t) => {
  const { get, origin } = await scenario(t, underTtl(60, { credentialHeaders: ['X_Tenant_Key'] }))
  origin.answers(SILENT)
  for (const name of ['x_tenant_key', 'x-tenant-key'])
    t.equal((await get('/a', { [name]: '1' })).detail, 'authorization')
})

t.test('a connection that the origin has signed in serves nobody else', async (t) => {
  const { get, origin } = await scenario(t, underTtl('1h'))
  origin.answers(({ headers }, { socket }) => {
    socket.user ??= headers.authorization?.split(' ')[1]
    return { headers: {}, body: socket.user ?? 'nobody' }
  })
  for (const scheme of ['NTLM', 'negotiate']) {
    t.equal((await get('/a', { authorization: `${scheme} alice` })).text, 'alice')
    t.equal((await get(`/${scheme}`)).text, 'nobody')
  }
})

t.test("what a signed-in visitor is refused does not remove the others' copy", async (t) => {
  for (const [credentials, answer] of [
    [COOKIE, saying('private')],
    [BEARER, { status: 401, headers: {} }],
  ]) {
    const { get, origin, clock } = await scenario(t, underTtl('1h'))
    origin.answersNext(saying('public, max-age=1', {}, 'shared'), answer)
    await get('/a')
    clock.advance(2)
    t.not((await get('/a', credentials)).text, 'shared')
    t.has(await get('/a'), { hit: true, text: 'shared' })
  }
})

t.test('a 304 does not open a page that set a cookie to those who have one', async (t) => {
  const { get, origin, clock } = await scenario(t, { defaults: { ignore: ['set-cookie'] } })
  const renewal = { 'cache-control': 'max-age=60', etag: '"1"' }
  origin.answersNext({ headers: { ...renewal, 'set-cookie': 'session=new' } }, { status: 304, headers: renewal })
  await get('/a')
  clock.advance(60)
  t.match((await get('/a')).cacheStatus, 'fwd-status=304; stored')
  t.ok((await get('/a')).hit)
  t.has(await get('/a', COOKIE), { hit: false, text: '/a #3' })
})

t.test('an origin that saw the condition and sent a page is believed', async (t) => {
  const { get, origin, clock } = await scenario(t)
  const modified = clock.date(-100)
  origin.answers(saying('private', { 'last-modified': modified }))
  await get('/a', COOKIE)
  for (const credentials of [COOKIE, BEARER]) {
    t.equal((await get('/a', { ...credentials, 'if-modified-since': modified })).status, 200)
    t.equal(origin.last.headers['if-modified-since'], modified)
  }
})

t.test('a trailer that is named as private reaches no follower', async (t) => {
  const running = await scenario(t)
  const { get, origin } = running
  const held = origin.holdsNext((_request, response) => {
    response.writeHead(200, { 'cache-control': 'max-age=60, private="X-User"', trailer: 'X-User, X-Sum' })
    response.addTrailers({ 'x-user': 'alice', 'x-sum': '7' })
    response.end('page')
  })
  const answers = await inTurn(
    running,
    () => get('/a', COOKIE),
    () => get('/a'),
  )
  held.release()
  const [leader, follower] = await Promise.all(answers)
  t.same(leader.trailers, { 'x-user': 'alice', 'x-sum': '7' })
  t.same(follower.trailers, { 'x-sum': '7' })
})

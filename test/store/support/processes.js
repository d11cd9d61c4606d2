import { startCommand } from '../../support/command.js'
import { startOrigin } from '../../support/origin.js'
import { until } from '../../support/waiting.js'

/** The command with that cache. Its tiers are open, unless one is expected to be `down`. */
export async function startProcess(t, origin, cache, { env, down, ...config } = {}) {
  const node = await startCommand(t, { origin: origin.url, caches: { default: cache }, ...config }, { env })
  // It listens without a tier that is slow to open.
  if (!down) await until(async () => !/"available":\s*false/.test((await node.admin.get('/stats')).text))
  const post = (request) => node.admin.post('/purge', { 'content-type': 'application/json' }, JSON.stringify(request))
  return Object.assign(node, {
    purge: async (request) => (await post(request)).status,
    // A new connection each time, so that requests go round the workers.
    text: async (path) => (await node.get(path, { connection: 'close' })).text,
  })
}

/** An origin whose every page is its `version`. */
export async function startVersionedOrigin(t) {
  const origin = Object.assign(await startOrigin(t), { version: 0 })
  origin.answers(() => ({ body: String(origin.version) }))
  return origin
}

/** Changes and purges a page, with readers racing, and counts the old copies that are served after a purge. */
export async function oldCopies(origin, purger, reader, rounds) {
  let old = 0
  for (let round = 0; round < rounds; round++) {
    const racing = Promise.all([reader.text('/a'), purger.text('/a'), reader.text('/other')])
    origin.version++
    if ((await purger.purge({ url: '/a' })) !== 200) throw new Error('The purge failed.')
    const texts = await Promise.all([reader.text('/a'), reader.text('/a')])
    old += texts.filter((text) => text !== String(origin.version)).length
    await racing
  }
  return old
}

/** Fills a cache, purges one page, kills the process, and starts another with one rule less. Gives what is still a hit. */
export async function hitsAfterCrash(t, cache) {
  const origin = await startOrigin(t, { answer: { headers: {} } })
  const rules = [
    { path: '/pages/*', ttl: '1h' },
    { path: '/withdrawn', ttl: '1h' },
  ]
  const paths = ['/pages/kept', '/pages/purged', '/withdrawn']
  const first = await startProcess(t, origin, cache, { rules })
  for (const path of paths) await first.get(path)
  t.equal(await first.purge({ url: '/pages/purged' }), 200)
  await first.stop('SIGKILL')

  const second = await startProcess(t, origin, cache, { rules: rules.slice(0, 1) })
  const hits = await Promise.all(paths.map(async (path) => (await second.get(path)).hit))
  return paths.filter((_, at) => hits[at])
}

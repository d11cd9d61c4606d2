// What the folders ../fixtures/layout-N hold: all that a proxy left in each tier after the same few requests.
// They are never written again. For a new version N: node test/store/support/write-layouts.js N
import { scenario } from '../../support/scenario.js'
import { tiersOpen } from './entries.js'

const AT = 1_700_000_000_000
const RULES = [{ path: '/ruled', ttl: '1h', cookies: { key: ['lang'] }, query: { ignore: ['utm_*'] } }]

export const REQUESTS = {
  kept: [
    ['/kept?a=1', {}],
    ['/varied', { 'accept-language': 'de' }],
    ['/varied', { 'accept-language': 'en' }],
    ['/ruled?utm_source=a', { cookie: 'lang=de' }],
  ],
  purged: ['/by-url', '/by-tag', '/by-prefix/a', '/by.pattern', '/softly'].map((path) => [path, {}]),
}

export const PURGES = [
  { url: 'http://shop.test/by-url' },
  { tags: ['/by-tag'] },
  { prefix: '/by-prefix/' },
  { pattern: '/*.pattern' },
  { url: '/softly', soft: true },
]

/** Long enough to be stored compressed. */
export const bodyFor = (path, headers) => `${path.split('?')[0]} ${headers['accept-language'] ?? ''} `.repeat(100)

/** A proxy with that cache, at the time when the fixtures were written. */
export async function startProxyAtThatTime(t, settings) {
  const clock = { time: AT, now: () => clock.time, date: () => new Date(clock.time).toUTCString() }
  const proxy = await scenario(t, { rules: RULES, caches: { default: settings } }, { clock })
  proxy.origin.answers(({ url, headers }) => ({
    headers: {
      'cache-control': 'max-age=3600',
      'content-type': 'text/plain',
      'cache-tag': url.split('?')[0],
      ...(url === '/varied' && { vary: 'Accept-Language' }),
    },
    body: bodyFor(url, headers),
  }))
  const cache = proxy.engine.caches.get('default')
  await tiersOpen(cache)
  return { ...proxy, cache }
}

/** The calls of Keyv, on a Map in which nothing expires. */
export const keyvOn = (values) => ({
  get: async (key) => values.get(key),
  set: async (key, value) => void values.set(key, value),
  delete: async (key) => values.delete(key),
})

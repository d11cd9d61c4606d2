import { mixedVisitor, visitor } from './visitors.js'

export const ETAG = '"v1"'
export const SECTIONS = 100
/** This is prime, so that no connection settles on a few visitors. */
export const VISITORS = 20_011

const item = (n) => `/section-${n % SECTIONS}/item-${n}`
const hit = { body: 'small', status: 200, fetches: 'none', urls: 1000, path: item, headers: visitor }
const main = { ...hit, rounds: 4, seconds: 2 }
const further = { ...hit, rounds: 3, seconds: 1 }
/** Varnish speaks no TLS. */
const secure = { ...main, tls: true, servers: ['larder', 'nginx'] }
const miss = { ...main, fetches: 'all', unique: true, urls: 0, path: (n) => `/section-0/new-${n}` }

/**
 * `path(n)` is the nth of `urls` URLs, which are fetched before the rounds; with `unique`, no URL is asked for twice.
 * `headers(n)` are those of the nth visitor. `fetches` is what the origin must see while measuring. A workload with
 * `entries` is not timed: it compares resident memory at those two counts.
 */
export const WORKLOADS = {
  hit: { ...main, title: '1KB hit' },
  tls: { ...secure, title: '1KB hit, TLS 1.3' },
  h2: { ...secure, title: '1KB hit, HTTP/2', h2: true },
  pass: { ...main, title: 'pass-through', fetches: 'all', path: (n) => `/private/${n}` },
  miss: { ...miss, title: 'stored miss' },
  // nginx keeps its entries in files, which resident memory leaves out.
  memory: {
    ...miss,
    title: 'resident bytes for each 1KB entry',
    servers: ['larder', 'varnish'],
    entries: [30_000, 150_000],
  },
  mixed: { ...further, title: '1KB hit, mixed headers', headers: mixedVisitor },
  'not-modified': { ...further, title: '304', status: 304, headers: (n) => ({ ...visitor(n), 'If-None-Match': ETAG }) },
  gzip: {
    ...further,
    title: '100KB gzip hit',
    body: 'large',
    urls: 1,
    path: () => '/large.html',
    // Brotli is left out, so that every server sends the same bytes.
    headers: (n) => ({ ...visitor(n), 'Accept-Encoding': 'gzip, deflate' }),
  },
  // 7919 is prime, so the URLs come in an order that has nothing to do with how they lie in memory.
  spread: { ...further, title: '100,000 URLs', urls: 100_000, stride: 7919 },
  rules: { ...further, title: '10,000 rules / 10 rules', servers: ['larder-10000', 'larder-10'], urls: 10 },
}

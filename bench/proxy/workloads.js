/** What Chromium sends for an image, in its order. Brotli is left out, so that every server sends the same bytes. */
export const BROWSER_HEADERS = {
  Connection: 'keep-alive',
  'sec-ch-ua-platform': '"Linux"',
  'User-Agent': 'Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36',
  'sec-ch-ua': '"Chromium";v="140", "Not=A?Brand";v="24"',
  'sec-ch-ua-mobile': '?0',
  Accept: 'image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8',
  'Sec-Fetch-Site': 'same-origin',
  'Sec-Fetch-Mode': 'no-cors',
  'Sec-Fetch-Dest': 'image',
  Referer: 'http://shop.test/products/kettle',
  'Accept-Encoding': 'gzip, deflate',
  'Accept-Language': 'en-US,en;q=0.9',
}

export const ETAG = '"v1"'
export const SECTIONS = 100
const COOKIE =
  '_ga=GA1.1.1234567890.1700000000; _gid=GA1.1.987654321.1700000000; session=5f4dcc3b5aa765d61d8327deb882cf99'

const hit = { body: 'small', status: 200, fetches: 'none' }
const spread = (n) => `/section-${n % SECTIONS}/item-${n}`

/**
 * `path(n)` and `headers(n)` describe the nth of `distinct` requests, which wrk takes in turn; with `unique`, each
 * request gets a query of its own. `fetches` is what the origin must see while measuring.
 */
export const WORKLOADS = {
  hit: { ...hit, title: '1KB hit', path: () => '/section-0/one' },
  'varied-headers': {
    ...hit,
    title: '1KB hit, other headers each time',
    distinct: 1009,
    path: () => '/section-0/one',
    headers: (n) => ({ Referer: `http://shop.test/products/${n}` }),
  },
  gzip: { ...hit, title: '100KB gzip hit', body: 'large', path: () => '/large.html' },
  'not-modified': {
    ...hit,
    title: '304',
    status: 304,
    path: () => '/section-0/one',
    headers: () => ({ 'If-None-Match': ETAG }),
  },
  // 7919 is prime, so the URLs come in an order that has nothing to do with how they lie in memory.
  spread: { ...hit, title: '100,000 URLs, 100 rules', distinct: 100_000, stride: 7919, path: spread },
  cookies: { ...hit, title: 'hit with cookies', path: () => '/assets/one', headers: () => ({ Cookie: COOKIE }) },
  pass: { ...hit, title: 'pass-through', fetches: 'all', path: () => '/private/one' },
  miss: { ...hit, title: 'stored miss', fetches: 'all', unique: true, path: () => '/section-0/new' },
  rules: {
    ...hit,
    title: '10,000 rules against 10',
    servers: ['larder-10000', 'larder-10'],
    distinct: 10,
    path: spread,
  },
}

// What the files in ../fixtures hold. Those files are never written again: a new version gets new ones.
const AT = 1_700_000_000_000

export const FULL_ENTRY = {
  stamp: { epoch: 'first', position: 7 },
  entry: {
    key: 'https://shop.test/café?a=1',
    vary: ['accept-language'],
    signature: '["de"]',
    requiredCoding: 'zstd',
    host: 'shop.test',
    target: '/café?a=1',
    tags: ['product-7'],
    fingerprint: 'rule',
    status: 200,
    reuse: {
      bornAt: AT,
      anonymous: { fresh: AT + 1000, whileRevalidating: AT + 2000, ifError: Number.POSITIVE_INFINITY },
      credentialed: { fresh: AT + 100, whileRevalidating: AT + 200, ifError: AT + 300 },
      allowsAuthorization: true,
      filledWith: 'cookie',
      mustRevalidate: false,
      keepUntil: Number.POSITIVE_INFINITY,
    },
    fetchedAt: AT + 1,
    idle: 60_000,
    originHeaders: ['Content-Type', 'text/html', 'X-Bytes', '\xff'],
    headers: ['Content-Type', 'text/html'],
    digests: ['Content-Digest', 'sha-256=:AA==:'],
    browserLifetime: { seconds: 10, directives: ', public' },
    modifiedAt: AT - 5000,
    body: {
      etag: '"v1"',
      taggedForm: 'gzip',
      cameAs: 'br',
      length: 5,
      identity: Buffer.from('plain'),
      gzip: Buffer.of(0x1f, 0x8b, 0),
      br: Buffer.of(0xff, 0),
      fragments: [
        { start: 0, end: 5 },
        { src: '/part', alt: '/other', continueOnError: true },
      ],
    },
  },
}

export const PURGES = [
  { selectors: [{ kind: 'url', host: 'shop.test', target: '/a' }], soft: false, at: 0 },
  { selectors: [{ kind: 'prefix', host: undefined, target: '/café/' }], soft: false, at: 0 },
  { selectors: [{ kind: 'pattern', host: undefined, pattern: '/*.css' }], soft: false, at: 0 },
  { selectors: [{ kind: 'tag', host: undefined, tag: 'product-7' }], soft: true, at: AT },
  { selectors: [{ kind: 'all' }], soft: false, at: 0 },
]

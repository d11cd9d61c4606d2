import { MB, repeat } from './lab.js'

const GZIP = { 'accept-encoding': 'gzip' }
const LONG = 'x'.repeat(8000)
/** About what an entry costs besides its body. */
const OVERHEAD = 1800

/** Distinct URLs with bodies of one kind and size, until `volume` bytes have passed through the cache. */
const entries = (kind, size, atOnce) => ({
  atOnce,
  steps: (volume) => volume / (size + OVERHEAD),
  step: (lab, n) => lab.get(`/${kind}/${size}/${n}`, { headers: GZIP }),
})

/** Requests that each bring a new name, of 8KB. */
const names = (request) => ({
  atOnce: 16,
  steps: (volume) => volume / (3 * LONG.length),
  step(lab, n) {
    const { path = '/bytes/100/', ...headers } = request(`${n}${LONG}`, n)
    return lab.get(path, { headers })
  },
})

/** Clients that each ask for 8MB and do not read it. */
const stalled = (step) => ({ atOnce: 2, steps: (volume) => volume / (8 * MB), step })

const MIXED_SIZES = [300, 2000, 20_000, 5000, 150_000, 800, 60_000, 1_200_000]

/** Each has `steps(volume)` steps, `atOnce` at a time, which would take `volume` bytes if nothing were let go. */
export const WORKLOADS = {
  'entries-1KB': entries('bytes', 1024, 32),
  'entries-20KB-text': entries('text', 20_000, 32),
  'entries-100KB': entries('bytes', 100_000, 32),
  'entries-8MB': entries('bytes', 8 * MB, 8),
  'entries-8MB-chunked': entries('chunked', 8 * MB, 8),
  'entries-mixed': {
    atOnce: 16,
    steps: (volume) => volume / 180_000,
    step: (lab, n) => lab.get(`/bytes/${MIXED_SIZES[n % MIXED_SIZES.length] + (n % 997)}/${n}`),
  },
  'unread-hits': stalled(async (lab, n) => {
    const path = `/${n % 2 ? 'text' : 'bytes'}/${8 * MB}/`
    if (n < 2) await lab.get(path)
    await lab.stall(path)
  }),
  'unread-misses': stalled((lab, n) => lab.stall(`/bytes/${8 * MB}/${n}`)),
  'unread-evicted': stalled(async (lab, n) => {
    await lab.get(`/bytes/${8 * MB}/${n}`)
    await lab.stall(`/bytes/${8 * MB}/${n}`)
  }),
  'unread-endless': stalled((lab, n) => lab.stall(`/endless/0/${n}`)),
  'endless-bodies': {
    atOnce: 4,
    steps: () => 8,
    step: (lab, n, volume) => lab.get(`/endless/0/${n}`, { most: volume / 8 }),
  },
  'gzip-bombs': {
    atOnce: 8,
    steps: () => 32,
    step: (lab, n, volume) => lab.get(`/bomb/0/${n}`, { headers: n % 2 ? GZIP : {}, most: volume / 16 }),
  },
  'idle-connections': {
    atOnce: 16,
    steps: () => 5000,
    // One in three has sent nothing, one has had a hit, and one a miss.
    step: (lab, n) => lab.stall([undefined, '/bytes/100/', `/bytes/100/${n}`][n % 3]),
  },
  urls: names((name) => ({ path: `/bytes/100/${name}` })),
  'urls-unstorable': names((name) => ({ path: `/bytes/100/${name}`, 'x-reply-cache-control': 'private' })),
  // A host is short, so these are also the smallest entries: all heap.
  hosts: {
    ...entries('bytes', 100, 32),
    step: (lab, n) => lab.get('/bytes/100/', { headers: { host: `${n}.shop.test` } }),
  },
  tags: names((name, n) => ({ path: `/bytes/100/${n}`, 'x-reply-cache-tag': `all,${n},${name}` })),
  'vary-values': names((name, n) => ({ path: `/bytes/100/${n % 1000}`, 'x-reply-vary': 'x-v', 'x-v': name })),
}

/** Runs a workload, and gives the peak of resident memory half way and at the end. */
export async function measure(lab, { atOnce, steps, step }, volume) {
  const count = Math.ceil(steps(volume))
  const half = Math.floor(count / 2)
  await repeat({ to: half, atOnce }, (n) => step(lab, n, volume))
  const halfWay = lab.peak()
  await repeat({ from: half, to: count, atOnce }, (n) => step(lab, n, volume))
  return { count, halfWay, peak: lab.peak() }
}

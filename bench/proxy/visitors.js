// The headers that a load balancer relays. Each function gives those of the nth visitor.
import { hash } from 'node:crypto'

export const HOST = 'shop.test'

const CHROME = {
  'sec-ch-ua-platform': '"Linux"',
  'User-Agent': 'Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36',
  'sec-ch-ua': '"Chromium";v="140", "Not=A?Brand";v="24"',
  'sec-ch-ua-mobile': '?0',
  Accept: 'image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8',
  'Sec-Fetch-Site': 'same-origin',
  'Sec-Fetch-Mode': 'no-cors',
  'Sec-Fetch-Dest': 'image',
  'Accept-Encoding': 'gzip, deflate, br, zstd',
  'Accept-Language': 'en-US,en;q=0.9',
}
const FIREFOX = {
  'User-Agent': 'Mozilla/5.0 (Windows NT 10.0; Win64; x64; rv:143.0) Gecko/20100101 Firefox/143.0',
  Accept: 'image/avif,image/webp,image/png,image/svg+xml,image/*;q=0.8,*/*;q=0.5',
  'Accept-Language': 'de,en-US;q=0.7,en;q=0.3',
  'Accept-Encoding': 'gzip, deflate, br, zstd',
  'Sec-Fetch-Dest': 'image',
  'Sec-Fetch-Mode': 'no-cors',
  'Sec-Fetch-Site': 'same-origin',
  Priority: 'u=5, i',
}
const SAFARI = {
  Accept: 'image/webp,image/avif,image/jxl,image/heic,image/png,image/svg+xml,image/*;q=0.8,*/*;q=0.5',
  'Accept-Encoding': 'gzip, deflate, br',
  'User-Agent': 'Mozilla/5.0 (iPhone; CPU iPhone OS 18_6 like Mac OS X) AppleWebKit/605.1.15 Version/18.6 Safari/604.1',
  'Accept-Language': 'fr-FR,fr;q=0.9',
}
const SCRIPT = { 'User-Agent': 'curl/8.14.1', Accept: '*/*' }

/** A number that looks random, and is the same in every run. */
const scramble = (n, salt) => hash('md5', `${salt} ${n}`, 'buffer').readUInt32BE()
const pick = (choices, n, salt) => choices[scramble(n, salt) % choices.length]

const ipv4 = (n) => `198.${18 + ((n >> 16) & 1)}.${(n >> 8) & 255}.${n & 255}`
const ipv6 = (n) => `2001:db8:${(n % 0xffff).toString(16)}::${(scramble(n, 'address') % 0xffff).toString(16)}`

const browsing = (n) => ({
  Referer: `https://${HOST}/products/${n}`,
  Cookie: `_ga=GA1.1.${scramble(n, 'cookie')}.${1_750_000_000 + n}`,
})

/** One browser and one balancer, with an address, a page, a cookie and a request id for each visitor. */
export const visitor = (n) => ({
  Host: HOST,
  ...CHROME,
  ...browsing(n),
  'X-Forwarded-For': ipv4(n),
  'X-Forwarded-Proto': 'https',
  'X-Request-Id': hash('md5', `${n}`),
})

/** Each way to state the route names the same scheme, host and port, so that all of them share an entry. */
function route(n) {
  const client = pick([ipv4, ipv6], n, 'family')(n)
  const hops = [client, `203.0.113.${n % 256}`, `10.0.${n % 7}.1`].slice(0, pick([1, 2, 3], n, 'hops'))
  const listed = { 'X-Forwarded-For': hops.join(', '), 'X-Forwarded-Proto': 'https' }
  const [first, ...rest] = hops.map((address) => (address.includes(':') ? `for="[${address}]"` : `for=${address}`))
  const standard = { Forwarded: [`${first};host=${HOST};proto=https`, ...rest].join(', ') }
  const ways = [
    listed,
    { ...listed, 'X-Forwarded-Port': '443' },
    { ...listed, 'X-Forwarded-Host': HOST, 'X-Forwarded-Port': '443', 'X-Real-IP': client },
    standard,
    { ...listed, ...standard },
  ]
  return pick(ways, n, 'route')
}

/** The client, the set of headers, their order and their case all differ from one visitor to the next. */
export function mixedVisitor(n) {
  const lines = Object.entries({
    ...pick([CHROME, FIREFOX, SAFARI, SCRIPT], n, 'client'),
    ...pick([browsing(n), browsing(n), {}], n, 'browsing'),
    ...route(n),
    [pick(['X-Request-Id', 'X-Correlation-Id'], n, 'id')]: hash('md5', `${n}`),
  })
  const shuffled = lines.map((line, at) => ({ line, rank: scramble(n, at) })).sort((a, b) => a.rank - b.rank)
  const spell = pick([(name) => name, (name) => name.toLowerCase()], n, 'case')
  const all = [['Host', HOST], ...shuffled.map(({ line }) => line)]
  return Object.fromEntries(all.map(([name, value]) => [spell(name), value]))
}

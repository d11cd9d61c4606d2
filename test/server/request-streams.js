// Byte streams of requests for property tests, and what Larder's reader makes of them. All text is latin1.
import fc from 'fast-check'
import { RequestReader } from '#lib/server/http1/request-reader.js'

/**
 * Feeds a reader `text`, cut at the given offsets, and then ends the input. Each request has its `start`, and its `end`
 * if it was whole.
 */
export function readRequests(text, cuts = []) {
  const requests = []
  let rejection
  let hasEnded = false
  let offset = 0
  const reader = new RequestReader({
    onRequest({ method, target, minorVersion, headers }, { bodyLength, keepAlive }, whole) {
      const head = { method, target, minorVersion, headers: [...headers.lines], keepAlive }
      requests.push({ ...head, start: startOfNext(), pieces: whole ? [whole] : [], trailers: [] })
      hasEnded = bodyLength === 0 || whole !== undefined
    },
    onData: (bytes) => requests.at(-1).pieces.push(bytes),
    onEnd(trailers) {
      requests.at(-1).trailers = [...trailers]
      hasEnded = true
    },
    onError(error) {
      if (rejection) throw new Error('The reader failed twice.')
      rejection = error
    },
  })
  function startOfNext() {
    let start = requests.at(-1)?.end ?? 0
    while (text[start] === '\r' || text[start] === '\n') start++
    return start
  }

  // One buffer serves every read, as it does on a socket. What lies past the end of a read would complete any head.
  const shared = Buffer.alloc(text.length + 4, '\r\n')
  for (const cut of [...cuts, text.length]) {
    const length = shared.write(text.slice(offset, cut), 'latin1')
    for (let at = 0; at < length; ) {
      const next = reader.read(shared, at, length)
      if (!(next > at && next <= length)) throw new Error(`The reader went from ${at} to ${next} of ${length}.`)
      at = next
      if (hasEnded) requests.at(-1).end = offset + at
      hasEnded = false
    }
    shared.fill('\r\n', 0, length)
    offset = cut
  }
  reader.finish()
  const withBody = ({ pieces, ...request }) => ({ ...request, body: Buffer.concat(pieces).toString('latin1') })
  return { requests: requests.map(withBody), status: rejection?.status }
}

/** The cuts that make `text` arrive one byte at a time. */
export const everyOffset = (text) => Array.from({ length: Math.max(0, text.length - 1) }, (_, at) => at + 1)

const of = fc.constantFrom
const joined = (...parts) => fc.tuple(...parts).map((texts) => texts.join(''))
const several = (part, maxLength) => fc.array(part, { maxLength }).map((texts) => texts.join(''))
const anyByte = fc.integer({ min: 0, max: 255 }).map((code) => String.fromCharCode(code))
const delimiter = of(...'\r\n\t \0\v\f\x7f\x80\xa0\xff:;,="\\/?#@%*+-0aF', '\r\n', '\r\n\r\n', '\r\n ', '0\r\n\r\n')
export const noise = fc.oneof({ weight: 3, arbitrary: delimiter }, anyByte)

/** Requests in which each part is odd or malformed once in `rarity` times. */
function requestsWith(rarity) {
  const mostly = (usual, odd) => fc.oneof({ weight: rarity - 1, arbitrary: usual }, odd)
  // A request has many line ends, so each of them is odd less often.
  const lineEnd = fc.oneof({ weight: rarity * 4, arbitrary: of('\r\n') }, of('\n', '\r', '\r\r\n', ' \r\n', '\t\r\n'))
  const line = (name, value) =>
    joined(name, mostly(of(': '), of(':', ':\t', ':  \t ', ' :', '', ':\r\n ')), value, lineEnd)

  const method = mostly(
    of('GET', 'POST', 'HEAD', 'PUT', 'OPTIONS', 'M-SEARCH', 'BAN'),
    of('get', 'CONNECT', 'PRI', 'SETUP', 'SOURCE', "!#$%&'*+.^_`|~", 'G(T', '', 'HTTP/1.1'),
  )
  const target = mostly(
    of('/', '/a/b?c=d&e', '/caf\xc3\xa9?\xff', '//a', '/%zz{|}"', 'http://shop.test/a', 'HTTPS://[::1]:8?a', '*'),
    joined(of('', '/', '/a?', '/#', '*', 'http://', 'http://a', 'http://a@b/', 'a:1', 'h2://a/'), several(noise, 2)),
  )
  const version = mostly(
    of(' HTTP/1.1', ' HTTP/1.1', ' HTTP/1.1', ' HTTP/1.1', ' HTTP/1.0'),
    of('', '  HTTP/1.1', '\tHTTP/1.1', ' http/1.1', ' HTTP/1.2', ' HTTP/2.0', ' HTTP/0.9', ' HTTP/01.1', ' RTSP/1.0'),
  )
  const options = several(of('close', 'keep-alive', 'Upgrade', 'x', ',', ', ', ' ', '\t', ';', '-'), 4)
  const field = mostly(
    line(
      of('Accept', 'cookie', 'X-A', '__proto__', '1', 'Content-Lengths', 'Transfer', 'Trailer', 'Upgrade'),
      of('', 'a', 'a b\tc ', 'text/html, */*;q=0.8', 'caf\xe9\xa0', 'websocket', 'chunked', '5'),
    ),
    fc.oneof(
      line(of('Connection', 'Proxy-Connection'), options),
      line(of('Content-Length', 'Transfer-Encoding', 'Host', 'Expect'), of('', '0', '3', 'chunked', '100-continue')),
      line(joined(of('', 'X'), several(noise, 1)), joined(of('', 'abc', 'abcdefg'), noise, of('', 'hijk'))),
    ),
  )
  const connection = line(of('Connection'), of('keep-alive', 'Keep-Alive', 'keep-alive, Upgrade', 'TE', 'close'))
  const fields = several(fc.oneof({ weight: 4, arbitrary: field }, connection), 3)

  const data = of('a', 'hello', '\r\n', '0\r\n\r\n', '\0\xff', 'GET /hidden HTTP/1.1\r\nHost: a\r\n\r\n')
  const number = (digits) =>
    mostly(
      of(digits, digits.toUpperCase(), `00${digits}`),
      fc.oneof(
        joined(of('+', '-', '0x', ' ', '0'.repeat(20), '1'.padEnd(17, '0')), of(digits)),
        joined(of(digits), of(' ', '\t', '.0', `, ${digits}`, ' 0', '_')),
      ),
    )
  const extensions = mostly(
    of('', '', ';a', ';a=b', ';a=b;c="d; e"', ';a=""', ';a="\\"\\\\"', ';a="\xe9\t"'),
    joined(of(';', ';a', ';a=', ';a="', ';a="\\', ' ;a', '; a', ';a =b'), several(noise, 2), of('', '"', ';b')),
  )
  const chunk = data.chain((text) => joined(number(text.length.toString(16)), extensions, lineEnd, of(text), lineEnd))
  const coding = mostly(
    of('chunked', 'Chunked'),
    of(
      'gzip, chunked',
      'chunked, gzip',
      'chunked, chunked',
      ',chunked',
      'chunked,',
      'identity',
      'chunked;a',
      'chunked ',
    ),
  )
  const framedBody = fc.oneof(
    of(['', '']),
    data.chain((text) => fc.tuple(line(of('Content-Length', 'content-length'), number(`${text.length}`)), of(text))),
    fc.tuple(
      line(of('Transfer-Encoding', 'TRANSFER-ENCODING'), coding),
      joined(several(chunk, 2), number('0'), extensions, lineEnd, several(field, 2), lineEnd),
    ),
  )
  const firstLine = joined(mostly(of(''), of('\r\n', '\n', '\r', ' ')), method, of(' '), target, version, lineEnd)
  const host = mostly(line(of('Host'), of('shop.test')), of(''))
  return fc
    .tuple(firstLine, host, fields, framedBody, fields, lineEnd)
    .map(([first, hostLine, before, [framing, body], after, end]) =>
      [first, hostLine, before, framing, after, end, body].join(''),
    )
}

const pipelined = (request) => fc.array(request, { minLength: 1, maxLength: 3 }).map((texts) => texts.join(''))
const nearlyValid = pipelined(requestsWith(60))
const edit = fc.record({ place: fc.nat(), removed: of(0, 0, 1, 1, 2), added: fc.oneof(noise, noise, of('')) })

function mutate([text, edits]) {
  let mutated = text
  for (const { place, removed, added } of edits) {
    const at = place % (mutated.length + 1)
    mutated = mutated.slice(0, at) + added + mutated.slice(at + removed)
  }
  return mutated
}

/** Without `noBias`, fast-check would favour the first and last choice of each part, and the first few offsets. */
export const requestStream = fc.noBias(
  fc.oneof(
    nearlyValid,
    pipelined(requestsWith(12)),
    fc.tuple(nearlyValid, fc.array(edit, { minLength: 1, maxLength: 2 })).map(mutate),
  ),
)

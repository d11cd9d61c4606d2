// The reader of HTTP/1 requests by itself: any bytes, split anywhere, at its limits, and the work that it does.
import { deepStrictEqual } from 'node:assert'
import fc from 'fast-check'
import t from 'tap'
import { fuzzing } from '../support/fuzz.js'
import { everyOffset, noise, readRequests, requestStream } from './request-streams.js'

const KB = 1024
const START = 'POST / HTTP/1.1\r\nHost: a\r\n'
const CHUNKED = `${START}Transfer-Encoding: chunked\r\n\r\n`

/** Text of exactly `size` bytes: `before`, as much of `filler` as fits, and `after`. */
const filled = (size, before, filler, after) => before.padEnd(size - after.length, filler) + after

const LIMITS = {
  'a head': [64 * KB, 431, (size) => filled(size, `${START}X: `, 'a', '\r\n\r\n')],
  'a head of many lines': [64 * KB, 431, (size) => filled(size, START + 'X:\r\n'.repeat(size / 5), 'a', ':\r\n\r\n')],
  'a target': [64 * KB, 431, (size) => filled(size, 'GET /', 'a', ' HTTP/1.0\r\n\r\n')],
  'a chunk line': [16 * KB, 413, (size) => `${CHUNKED}${filled(size, '0;', 'a', '\r\n')}\r\n`],
  trailers: [64 * KB, 431, (size) => `${CHUNKED}0\r\n${filled(size, 'X: ', 'a', '\r\n\r\n')}`],
}

const wholeCount = ({ requests }) => requests.filter(({ end }) => end !== undefined).length

// `readRequests` itself throws if a step takes no byte, or if the reader fails twice.
t.test('any bytes give the same requests and the same status, however they are split', async () => {
  const garbage = fc.array(noise, { maxLength: 40, size: 'max' }).map((pieces) => pieces.join(''))
  const afterStart = fc.tuple(fc.constantFrom('', 'GET /', START, CHUNKED, `${CHUNKED}0\r\n`), garbage)
  const cutShort = fc.tuple(requestStream, fc.nat()).map(([text, place]) => text.slice(0, place % text.length))
  const stream = fc.oneof(
    requestStream,
    cutShort,
    afterStart.map((pieces) => pieces.join('')),
  )
  const isSame = fc.property(stream, fc.array(fc.noBias(fc.nat())), (text, places) => {
    const unsplit = readRequests(text)
    const cuts = places.map((place) => place % (text.length + 1)).sort((a, b) => a - b)
    deepStrictEqual(readRequests(text, cuts), unsplit)
    deepStrictEqual(readRequests(text, everyOffset(text)), unsplit)
  })
  fc.assert(isSame, fuzzing(3000))
})

t.test('each limit is exact, however the bytes are split', async (t) => {
  for (const [name, [limit, status, ofSize]] of Object.entries(LIMITS)) {
    const [fits, tooLarge] = [ofSize(limit), ofSize(limit + 1)]
    for (const cutsOf of [() => [], everyOffset, (text) => [text.length - 1], (text) => [text.length - 2]]) {
      t.equal(wholeCount(readRequests(fits + fits, cutsOf(fits))), 2, `${name} fits, and again`)
      const refused = readRequests(tooLarge, cutsOf(tooLarge))
      t.same([wholeCount(refused), refused.status], [0, status], `${name} with one more byte`)
    }
  }
})

t.test('a fault early in a head that is too large is reported, split or not', async (t) => {
  const text = `${START}no colon\r\nX: ${'a'.repeat(64 * KB)}`
  t.same([readRequests(text).status, readRequests(text, [1]).status], [400, 400])
})

t.test('the largest lengths are exact numbers', async (t) => {
  const bodyAfter = (text) => readRequests(`${text}body`).requests[0]?.body
  t.equal(bodyAfter(`${START}Content-Length: 000${'9'.repeat(15)}\r\n\r\n`), 'body')
  t.equal(bodyAfter(`${START}Content-Length: 1${'0'.repeat(15)}\r\n\r\n`), undefined)
  t.equal(bodyAfter(`${CHUNKED}000${'f'.repeat(13)}\r\n`), 'body')
  t.equal(bodyAfter(`${CHUNKED}1${'0'.repeat(13)}\r\n`), '')
})

t.test('chunk extensions are skipped, and a quoted one may hold escapes but no line end', async (t) => {
  const read = (extensions) => readRequests(`${CHUNKED}2${extensions}\r\nok\r\n0\r\n\r\n`)
  for (const valid of [';a', ';chunk-signature=0f9a', ';a="b; c";d', ';a="\\"\\\\"'])
    t.match(read(valid), { requests: [{ body: 'ok' }], status: undefined }, valid)
  for (const invalid of [';', ';a="\\"', ';a="\r\n"', ';a="\\\r\n"', ';a\n', ' ;a'])
    t.equal(read(invalid).status, 400, JSON.stringify(invalid))
})

/** Counts the bytes that are allocated, copied or viewed. The reader must view its gathered bytes to parse them. */
function workOn(text) {
  const { allocUnsafe, prototype } = Buffer
  const { copy, subarray } = prototype
  let work = 0
  const counted = (method, sizeOf) =>
    function (...args) {
      const result = method.apply(this, args)
      work += sizeOf(result)
      return result
    }
  Buffer.allocUnsafe = counted(allocUnsafe, ({ length }) => length)
  prototype.subarray = counted(subarray, ({ length }) => length)
  prototype.copy = counted(copy, (length) => length)
  try {
    return { whole: wholeCount(readRequests(text, everyOffset(text))), work }
  } finally {
    Buffer.allocUnsafe = allocUnsafe
    Object.assign(prototype, { copy, subarray })
  }
}

t.test('the work is linear when the bytes arrive one at a time', async (t) => {
  for (const [name, [limit, , ofSize]] of Object.entries(LIMITS)) {
    for (const text of [ofSize(limit / 16), ofSize(limit)]) {
      const { whole, work } = workOn(text)
      t.equal(whole, 1)
      t.ok(work >= text.length && work <= 10 * text.length, `${name}: ${work} for ${text.length} bytes`)
    }
  }
})

t.test('long runs that almost match a pattern are refused, and overflow no stack', async (t) => {
  for (const filler of ['0', ';a', ';a=a', ';a=""', 'a']) {
    for (const before of ['0', '0;a="'])
      t.equal(readRequests(CHUNKED + filled(16 * KB, before, filler, '\\\r\n')).status, 400, before + filler)
  }
  t.equal(readRequests(CHUNKED + filled(16 * KB, '0;a="', '\\\\', ' \r\n')).status, 400)
  t.equal(readRequests(filled(64 * KB, `${START}Content-Length: `, '0', 'x\r\n\r\n')).status, 400)
  t.equal(readRequests(filled(64 * KB, 'GET http://', 'a', '@ HTTP/1.0\r\n\r\n')).status, 400)
})

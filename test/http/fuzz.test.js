import assert from 'node:assert/strict'
import { runInNewContext } from 'node:vm'
import fc from 'fast-check'
import t from 'tap'
import { isLoopback, parseCidr } from '#lib/http/address.js'
import { parseAge, parseCacheControl, parseSurrogateControl, parseTargetedControl } from '#lib/http/cache-control.js'
import { AcceptedCodings, contentCoding, isCompressible } from '#lib/http/coding.js'
import { cookieName, splitCookies } from '#lib/http/cookie.js'
import { formatHttpDate, parseHttpDate } from '#lib/http/date.js'
import { listMatches } from '#lib/http/etag.js'
import { contentLength, Fields, mediaType } from '#lib/http/fields.js'
import { withoutHopByHop } from '#lib/http/hop-by-hop.js'
import { splitList, unquote } from '#lib/http/list.js'
import { percentDecode, toWireText } from '#lib/http/percent.js'
import { parseRanges } from '#lib/http/range.js'
import { readStringList } from '#lib/http/structured.js'
import {
  canonicalHost,
  canonicalTarget,
  foldedPath,
  hasDotSegment,
  isAuthority,
  resolveOnSameHost,
  splitAbsoluteUrl,
} from '#lib/http/target.js'
import { fuzzing } from '../support/fuzz.js'

const { seed, numRuns } = fuzzing(1000)
const BASE = { scheme: 'http', host: 'a.test', target: '/x/y' }
const header = (name, value) => new Fields([name, value])

const LIST = [',', ' ', '\t', '"', '\\', ';', '=', 'a', '1']
const DIRECTIVES = [...LIST, 'max-age=', 'private=a,', 'no-store', '+', '(', ':', '?', '%"', '@', '.', '-']
const URLS = [
  '/',
  '.',
  '%',
  '%2e',
  '%25',
  '%c3',
  '%a9',
  '%f0',
  '\xc3',
  '\xa9',
  '?',
  '#',
  ':',
  '0',
  '@',
  '[',
  '\\',
  'a',
  'http://',
]

/** Each parser, and the pieces that mean something to it. */
const PARSERS = {
  list: [LIST, (text) => splitList(text).map(unquote)],
  'Cache-Control': [DIRECTIVES, parseCacheControl],
  'CDN-Cache-Control': [DIRECTIVES, parseTargetedControl],
  'Surrogate-Control': [DIRECTIVES, (text) => parseSurrogateControl(text, 'a')],
  'Cache-Groups': [[...DIRECTIVES, '"a",'], readStringList],
  Age: [LIST, parseAge],
  Connection: [LIST, (text) => withoutHopByHop(header('Connection', text))],
  'Accept-Encoding': [
    [...LIST, 'gzip', ';q=', '*'],
    (text) => AcceptedCodings.of(header('Accept-Encoding', text)).choose(true),
  ],
  'Content-Encoding': [[...LIST, 'x-gzip'], (text) => contentCoding(header('Content-Encoding', text))],
  'Content-Type': [[...LIST, '+', 'xml', '/'], (text) => isCompressible(mediaType(header('Content-Type', text)))],
  'Content-Length': [LIST, (text) => contentLength(header('Content-Length', text))],
  Cookie: [LIST, (text) => splitCookies(text).map(cookieName)],
  date: [['Sun, ', '06 ', 'Nov ', '1994 ', '08:', '37 ', 'GMT', ' '], (text) => parseHttpDate(text, 0)],
  'If-None-Match': [[...LIST, 'W/', '*'], (text) => listMatches(text, '"a"')],
  Range: [[...LIST, '-', '0'], (text) => parseRanges(`bytes=${text}`, 100)],
  target: [URLS, (text) => [canonicalTarget(text), hasDotSegment(foldedPath(text)), splitAbsoluteUrl(text)]],
  host: [URLS, (text) => [canonicalHost(text), isAuthority(text), isLoopback(text), parseCidr(text)]],
  reference: [URLS, (text) => resolveOnSameHost(text, BASE)],
}

const anyByte = fc.nat(255).map((code) => String.fromCharCode(code))
const textOf = (pieces, maxLength = 24) =>
  fc
    .array(fc.oneof({ weight: 9, arbitrary: fc.constantFrom(...pieces) }, anyByte), { maxLength, size: 'max' })
    .map((parts) => parts.join(''))

function holds(name, arbitraries, check) {
  t.test(name, async (t) => {
    const property = fc.property(...arbitraries, (...values) => void check(...values))
    t.doesNotThrow(() => fc.assert(property, { seed, numRuns, includeErrorInReport: true }))
  })
}

/** The processor time of the quickest of three calls, which other work on the machine hardly changes. */
function microseconds(parse, text) {
  const once = () => {
    const start = process.cpuUsage()
    runInNewContext('run()', { run: () => parse(text) }, { timeout: 20_000 })
    const { user, system } = process.cpuUsage(start)
    return user + system
  }
  const first = once()
  return first < 50_000 ? first : Math.min(first, once(), once())
}

for (const [name, [pieces, parse]] of Object.entries(PARSERS)) {
  holds(`${name}: never throws`, [textOf(pieces)], parse)

  t.test(`${name}: 64KB costs no more than its length explains`, async (t) => {
    const shapes = fc.sample(fc.tuple(textOf(pieces, 2), textOf(pieces, 3), textOf(pieces, 1)), {
      seed,
      numRuns: Math.ceil(numRuns / 100),
    })
    const superlinear = [...pieces.map((piece) => ['', piece, '\0']), ...shapes].filter(([start, unit, end]) => {
      const cost = (length) => microseconds(parse, start + unit.repeat(length / (unit.length || 1)) + end)
      const large = cost(64 * 1024)
      // At 8 times the length, linear work is 8 times as much, and quadratic work 64 times.
      return large > 50_000 && large > 32 * cost(8 * 1024)
    })
    t.same(superlinear, [])
  })
}

holds('a list keeps its members when it is written out again', [textOf(LIST)], (text) => {
  const members = splitList(text)
  assert.deepEqual(splitList(members.join(' , ')), members)
})

holds('a refusal is found among any directives without quotes', [textOf(DIRECTIVES), textOf(DIRECTIVES)], (a, b) => {
  assert.equal(parseCacheControl(`${a}, Private ,${b}`.replaceAll('"', '')).get('private'), '')
})

holds('a date is read as it was written', [fc.integer({ min: 0, max: 2 ** 37 })], (seconds) => {
  assert.equal(parseHttpDate(formatHttpDate(seconds * 1000), 0), seconds * 1000)
})

const spec = fc
  .tuple(fc.option(fc.nat(30), { nil: '' }), fc.option(fc.nat(30), { nil: '' }))
  .map((ends) => ends.join('-'))
holds('ranges lie within the body, and add up to no more', [fc.array(spec), fc.nat(25)], (specs, length) => {
  const ranges = parseRanges(`bytes=${specs}`, length) ?? []
  assert.ok(ranges.every(({ start, end }) => start >= 0 && start < end && end <= length))
  assert.ok(ranges.reduce((sum, { start, end }) => sum + end - start, 0) <= length)
})

holds('escapes decode to the text that was encoded', [fc.string({ unit: 'grapheme' })], (text) => {
  assert.equal(percentDecode(encodeURIComponent(text)), text)
})

holds('a target has one canonical form, however its text is escaped', [fc.string({ unit: 'grapheme' })], (text) => {
  const segment = text.replace(/[/?#%\p{Cc}]/gu, '')
  const escaped = Buffer.from(segment).toString('hex').replace(/../g, '%$&')
  assert.equal(canonicalTarget(`/${escaped}`), canonicalTarget(`/${toWireText(segment)}`))
})

holds('a reference resolves to a path on the same host, or not at all', [textOf(URLS)], (text) => {
  const { host, target } = resolveOnSameHost(text, BASE) ?? BASE
  assert.ok(host === BASE.host && /^\/[\x21-\x7e]*$/.test(target))
})

import assert from 'node:assert/strict'
import { isUtf8 } from 'node:buffer'
import { createContext, runInContext } from 'node:vm'
import fc from 'fast-check'
import t from 'tap'
import { resolveConfig } from '#lib/config/config.js'
import { AddressList, isLoopback, Peer, parseCidr } from '#lib/http/address.js'
import { parseAge, parseCacheControl, parseSurrogateControl, parseTargetedControl } from '#lib/http/cache-control.js'
import { AcceptedCodings, contentCoding, isCompressible } from '#lib/http/coding.js'
import { safeCookieNames } from '#lib/http/cookie.js'
import { formatHttpDate, parseHttpDate } from '#lib/http/date.js'
import { parseEsi } from '#lib/http/esi.js'
import { listMatches } from '#lib/http/etag.js'
import { contentLength, Fields, mediaType } from '#lib/http/fields.js'
import { withoutHopByHop } from '#lib/http/hop-by-hop.js'
import { splitList, unquote } from '#lib/http/list.js'
import { Pattern } from '#lib/http/pattern.js'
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
import { planRequest } from '#lib/policy/plan.js'
import { selectorsFor } from '#lib/policy/purge-reach.js'
import { restoreParameters } from '#lib/policy/query.js'
import { readRequest } from '#lib/policy/request.js'
import { RuleSet } from '#lib/policy/rule-set.js'
import { tagsOf } from '#lib/policy/tags.js'
import { signatureOf, varyNames } from '#lib/policy/variant.js'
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

const PATHS = ['/', 'a', '.', '/a', '.json', 'İ']
const PATTERNS = ['*a*a*b', '*/:x.a*/:y.b', '/*/:x.*/b', '*/:x/:y', '/:x*.json'].map(
  (each) => new Pattern(each, 'path'),
)
const ESI = [
  ...[
    '<esi:include ',
    '<esi:include src="a">',
    '<esi:comment a="',
    "<esi:comment a='",
    '<esi:remove>',
    '<esi:remove a="',
  ],
  ...['</esi:remove', '<!--esi ', '-->', 'a="" ', '"', "'", '/>', ' ', 'a', '&#1'],
]

const rules = new RuleSet(
  resolveConfig({
    origin: 'http://127.0.0.1:3000',
    rules: [{ path: '/*/:id', tags: ['{id}'] }],
    defaults: { cookies: { key: ['a*'] }, query: { ignore: ['0*'], sort: true }, clientControl: true },
  }),
)
const gateway = { trustedProxies: new AddressList(['127.0.0.1']), via: '1.1 larder-test' }

/** All that is read from a request on its way to the origin. Gives its plan, unless it is refused. */
function plan(headers, target = '/') {
  const request = readRequest(
    { method: 'GET', target, headers: new Fields(headers), peer: new Peer('127.0.0.1', false) },
    gateway,
  )
  return request.headers?.forwarded && planRequest(request, rules.match(request.host, request.target))
}

function planAndRedirect(target) {
  const lookup = plan([], target)
  if (lookup?.kind !== 'lookup') return
  tagsOf({ status: 200, headers: new Fields([]) }, lookup)
  restoreParameters(target, lookup.query.stripped, BASE)
}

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
  Cookie: [[...LIST, 'a=1;'], (text) => [safeCookieNames(text), plan(['Cookie', text])]],
  Forwarded: [[...LIST, 'for=', 'host=', '[', ':', '1,'], (text) => plan(['Forwarded', text])],
  'X-Forwarded-For': [[...LIST, '[', ':', '1.', '::1,'], (text) => plan(['X-Forwarded-For', text])],
  Vary: [[...LIST, 'a,'], (text) => signatureOf(plan(['A', text]), varyNames(header('Vary', text)))],
  tags: [LIST, (text) => tagsOf({ headers: new Fields(['xkey', text, 'Cache-Tag', text]) }, plan([]))],
  date: [['Sun, ', '06 ', 'Nov ', '1994 ', '08:', '37 ', 'GMT', ' '], (text) => parseHttpDate(text, 0)],
  'If-None-Match': [[...LIST, 'W/', '*'], (text) => listMatches(text, '"a"')],
  Range: [[...LIST, '-', '0'], (text) => parseRanges(`bytes=${text}`, 100)],
  target: [URLS, (text) => [canonicalTarget(text), hasDotSegment(foldedPath(text)), splitAbsoluteUrl(text)]],
  host: [URLS, (text) => [canonicalHost(text), isAuthority(text), isLoopback(text), parseCidr(text)]],
  reference: [URLS, (text) => resolveOnSameHost(text, BASE)],
  query: [['&', '=', 'a&', '0&', '%61', '%', '/'], (text) => planAndRedirect(`/${text}/a?${text}`)],
  purge: [
    [...URLS, '*'],
    (text) => ['url', 'prefix', 'pattern'].map((form) => selectorsFor({ [form]: `/${text}` }, rules.rules)),
  ],
  pattern: [['*', '/', '/:a', '*a', ':', '%2a', '.'], (text) => new Pattern(text, 'path').test('/a/a.a')],
  'path under a pattern': [PATHS, (text) => PATTERNS.map((pattern) => [pattern.test(text), pattern.capture(text)])],
  ESI: [ESI, (text) => parseEsi(Buffer.from(text, 'latin1'))],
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

/** Only a script in a context can be stopped when it hangs. */
const context = createContext()

/** The processor time of a call, which other work on the machine hardly changes. */
function microseconds(parse, text) {
  const start = process.cpuUsage()
  runInContext('run()', Object.assign(context, { run: () => parse(text) }), { timeout: 20_000 })
  const { user, system } = process.cpuUsage(start)
  return user + system
}

/** The shapes of text, each a start, a repeated unit and an end, whose cost grows faster than their length. */
function superlinear(parse, shapes) {
  return shapes.filter(([start, unit, end]) => {
    const cost = (length) => microseconds(parse, start + unit.repeat(length / (unit.length || 1)) + end)
    const least = (length) => Math.min(cost(length), cost(length), cost(length))
    if (cost(64 * 1024) < 50_000) return false
    // Each bound lies halfway, as a ratio, between linear and quadratic growth. Outgrowing V8's nursery makes even
    // linear work jump once, so the growth must show both below 64KB and above it.
    const middle = least(64 * 1024)
    return middle > 64 * least(4 * 1024) && cost(256 * 1024) > 8 * middle
  })
}

t.test('a parser that is quadratic is noticed', async (t) => {
  const shapes = [['', '        a', '']]
  const rescanning = (text) => [...text.matchAll(/a/g)].map(({ index }) => text.slice(index).search(/[^ a]/))
  t.same(superlinear(rescanning, shapes), shapes)
})

for (const [name, [pieces, parse]] of Object.entries(PARSERS)) {
  holds(`${name}: never throws`, [textOf(pieces)], parse)

  t.test(`${name}: 64KB costs no more than its length explains`, async (t) => {
    const shapes = fc.sample(fc.tuple(textOf(pieces, 2), textOf(pieces, 3), textOf(pieces, 1)), {
      seed,
      numRuns: Math.ceil(numRuns / 100),
    })
    t.same(superlinear(parse, [...pieces.map((piece) => ['', piece, '~']), ...shapes]), [])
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

const EDGES = [
  0x41, 0x80, 0x8f, 0x90, 0x9f, 0xa0, 0xbf, 0xc1, 0xc2, 0xdf, 0xe0, 0xe1, 0xed, 0xef, 0xf0, 0xf3, 0xf4, 0xf5,
]
const tails = fc.array(fc.constantFrom(...EDGES.slice(0, 7)), { maxLength: 3 })
holds(
  'bytes are decoded if they are UTF-8, and none is lost if not',
  [fc.constantFrom(...EDGES), tails],
  (lead, rest) => {
    const bytes = Buffer.from([lead, ...rest])
    const text = percentDecode(bytes.toString('latin1'))
    assert.equal(!text.includes('%'), isUtf8(bytes))
    assert.equal(unescape(toWireText(text)), bytes.toString('latin1'))
  },
)

holds('a target has one canonical form, however its text is escaped', [fc.string({ unit: 'grapheme' })], (text) => {
  const segment = text.replace(/[/?#%\p{Cc}]/gu, '')
  const escaped = Buffer.from(segment).toString('hex').replace(/../g, '%$&')
  assert.equal(canonicalTarget(`/${escaped}`), canonicalTarget(`/${toWireText(segment)}`))
})

holds('a reference resolves to a path on the same host, or not at all', [textOf(URLS)], (text) => {
  const { host, target } = resolveOnSameHost(text, BASE) ?? BASE
  assert.ok(host === BASE.host && /^\/[\x21-\x7e]*$/.test(target))
})

import t from 'tap'
import {
  parseAge,
  parseCacheControl,
  parseSeconds,
  parseSurrogateControl,
  parseTargetedControl,
} from '#lib/http/cache-control.js'
import { AcceptedCodings, contentCoding, isCompressible } from '#lib/http/coding.js'
import { isNotModified, rangeStillApplies } from '#lib/http/conditional.js'
import { cookieName, splitCookies } from '#lib/http/cookie.js'
import { parseHttpDate } from '#lib/http/date.js'
import { listMatches, parseEtagList } from '#lib/http/etag.js'
import { contentLength, Fields, mediaType } from '#lib/http/fields.js'
import { withoutHopByHop } from '#lib/http/hop-by-hop.js'
import { splitList, unquote } from '#lib/http/list.js'
import { percentDecode } from '#lib/http/percent.js'
import { parseRanges } from '#lib/http/range.js'
import { readStringList } from '#lib/http/structured.js'
import {
  canonicalHost,
  canonicalTarget,
  hasDotSegment,
  isAuthority,
  resolveOnSameHost,
  splitAbsoluteUrl,
} from '#lib/http/target.js'

const NOW = Date.UTC(2026, 0, 1)
const fields = (headers) => new Fields(Object.entries(headers).flat())
const plain = (directives) => directives && Object.fromEntries(directives)

/** One test of `parse` on each `[input, expected]`. */
function table(name, parse, cases) {
  t.test(name, async (t) => {
    for (const [input, expected] of cases) t.strictSame(parse(input), expected, JSON.stringify(input))
  })
}

table('lists', splitList, [
  [' a ,,\tb, ', ['a', 'b']],
  ['a="1,\\",2", b', ['a="1,\\",2"', 'b']],
  ['a="1, b', ['a="1', 'b']],
  ['\xc3\xa0', ['\xc3\xa0']],
  [undefined, []],
])

table('quoted strings', unquote, [
  ['"a\\"b\\\\"', 'a"b\\'],
  ['"', '"'],
  ["'a'", "'a'"],
])

table('Cache-Control', (value) => plain(parseCacheControl(value)), [
  ['Public, MAX-AGE="60"', { public: '', 'max-age': '60' }],
  ['max-age=1, max-age=2', { 'max-age': '1' }],
  ['x="no-store, max-age=9", max-age=1', { x: 'no-store, max-age=9', 'max-age': '1' }],
  ['max-age =60', { 'max-age': '' }],
  ['private="a", private="b"', { private: 'a,b' }],
  ['private="a", private, private="b"', { private: '' }],
  ['max-age=5; no-store', { 'max-age': '5; no-store', 'no-store': '' }],
])

table('CDN-Cache-Control', (value) => plain(parseTargetedControl(value)), [
  ['max-age=60;a=b, private="x", public, no-store=?0', { 'max-age': '60', private: 'x', public: '' }],
  ['max-age=1, max-age=2', { 'max-age': '2' }],
  ...['', 'max-age', 'max-age="60"', 'max-age=-1', 'max-age=1.5', 'MAX-AGE=1', 'a, &'].map((bad) => [bad, undefined]),
])

table('Surrogate-Control', (value) => plain(parseSurrogateControl(value, 'larder')), [
  ['max-age=60+30, content="ESI/1.0"', { 'max-age': '60', content: 'ESI/1.0' }],
  ['max-age=1, no-store;other, max-age=2;Larder', { 'max-age': '2' }],
])

table('delta-seconds', parseSeconds, [
  ['007', 7000],
  ['9'.repeat(400), 2 ** 31 * 1000],
  ...['', '-1', '+1', '1.0', '1e3', ' 1', '0x1'].map((bad) => [bad, undefined]),
])

table('Age', parseAge, [
  ['5, 9', 5000],
  ['soon', 0],
  [undefined, 0],
])

table('dates', (value) => parseHttpDate(value, NOW), [
  ['Sun, 06 Nov 1994 08:49:37 GMT', 784_111_777_000],
  ['Sunday, 06-Nov-94 08:49:37 GMT', 784_111_777_000],
  ['Sun Nov  6 08:49:37 1994', 784_111_777_000],
  ['MON, 06 nov 1994 08:49:37 gmt', 784_111_777_000],
  ['Monday, 01-Jan-76 00:00:00 GMT', Date.UTC(2076, 0)],
  ['Monday, 01-Jan-77 00:00:00 GMT', Date.UTC(1977, 0)],
  ['Sat, 31 Dec 2016 23:59:60 GMT', Date.UTC(2017, 0)],
  ['Sun, 06 Nov 1994 08:49:37 UTC', undefined],
  ['Sun, 6 Nov 1994 08:49:37 GMT', undefined],
  ['Sun, 31 Nov 1994 08:49:37 GMT', undefined],
  ['Sun, 06 Nov 1994 24:00:00 GMT', undefined],
  ['0', undefined],
])

table('entity tags', parseEtagList, [
  ['"a,b", W/"c\\" , bare', ['"a,b"', 'W/"c\\"', 'bare']],
  ['', []],
])

table('If-None-Match', ([list, tag]) => listMatches(list, tag), [
  [['"a", W/"b"', '"b"'], true],
  [['"a"', 'W/"a"'], true],
  [['*', undefined], true],
  [['"*"', '"a"'], false],
  [['"a"', '"A"'], false],
  [['"a"', undefined], false],
])

table(
  'conditions',
  ([headers, status]) => isNotModified(fields(headers), { status, etag: '"a"', modifiedAt: 0 }, NOW),
  [
    [[{ 'If-Modified-Since': 'Thu, 01 Jan 1970 00:00:00 GMT' }, 200], true],
    [[{ 'If-Modified-Since': 'Thu, 01 Jan 1970 00:00:00 GMT', 'If-None-Match': '"b"' }, 200], false],
    [[{ 'If-None-Match': '"a"' }, 301], false],
  ],
)

const SECOND = (second) => `Thu, 01 Jan 2026 00:00:0${second} GMT`
table(
  'a date in If-Range is strong only a second before Date',
  (date) => rangeStillApplies(fields({ 'If-Range': SECOND(1) }), fields({ 'Last-Modified': SECOND(1), date }), NOW),
  [
    [SECOND(1), false],
    [SECOND(2), true],
  ],
)

table('ranges of ten bytes', (value) => parseRanges(value, 10)?.map(({ start, end }) => `${start}..${end}`), [
  ['Bytes=0-0, -2,, 7-7', ['0..1', '8..10', '7..8']],
  ['bytes=-99', ['0..10']],
  [`bytes=5-${'9'.repeat(400)}`, ['5..10']],
  ['bytes=10-, -0', []],
  ...['bytes=', 'bytes=-', 'bytes=2-1', 'bytes=1x-2y', 'bytes=0-, 0-', 'items=0-1'].map((bad) => [bad, undefined]),
])

table('Accept-Encoding', (value) => AcceptedCodings.of(fields({ 'Accept-Encoding': value })).choose(true), [
  ['gzip, br', 'br'],
  ['br;q=0.5, X-GZIP', 'gzip'],
  ['*;q=0.1, br; q=0', 'gzip'],
  ['gzip;q=0.5, *', 'br'],
  ['gzip;q=none', 'identity'],
  ['identity, gzip;q=0.9', 'identity'],
])

table('Content-Encoding', (value) => contentCoding(fields({ 'Content-Encoding': value })), [
  ['identity, X-Gzip', 'gzip'],
  ['gzip, br', 'gzip,br'],
  ['', 'identity'],
])

table('compressible types', (value) => isCompressible(mediaType(fields({ 'Content-Type': value }))), [
  ['Text/HTML ; charset=utf-8', true],
  ['image/svg+xml', true],
  ['application/octet-stream', false],
  ['', false],
])

table('Content-Length', (lines) => contentLength(new Fields(lines.flatMap((line) => ['Content-Length', line]))), [
  [['05'], 5],
  [['5', '5'], undefined],
  [['-5'], undefined],
])

table('cookie names', (value) => splitCookies(value).map(cookieName), [
  [' a = 1;; b="x;c=2"; bare', ['a', 'b', 'c', 'bare']],
])

table('hop-by-hop headers', (headers) => withoutHopByHop(fields(headers)).names, [
  [
    { Connection: 'X-A, Host, content-length', 'X-A': '', TE: '', Host: '', 'Content-Length': '' },
    ['host', 'content-length'],
  ],
])

table('lists of strings', readStringList, [
  ['"a", b, "c\\"";p=1', ['a', 'c"']],
  ['"a", "b', []],
])

table('percent-escapes', (value) => percentDecode(value), [
  ['/caf%c3%A9', '/café'],
  ['/caf\xc3\xa9', '/café'],
  ['%2525%zz%', '%25%zz%'],
  ['%c0%ae%e9a%ed%a0%80', '%C0%AE%E9a%ED%A0%80'],
])

table('canonical targets', canonicalTarget, [
  ['/%61%2f%3f%25?%61=%26%2b+%2f', '/a%2F%3F%25?a=%26%2B+/'],
  ['/a?', '/a?'],
])

table('canonical hosts', canonicalHost, [
  ['Shop.Test.:443', 'shop.test'],
  ['shop.test:8080', 'shop.test:8080'],
  ['[::80]:80', '[::80]'],
])

table('authorities', isAuthority, [
  ...['a_b.test:80', '[::1]'].map((good) => [good, true]),
  ...['', 'a/b', 'u@a', 'a b', 'a:b', 'a"', 'a\n'].map((bad) => [bad, false]),
])

table('dot segments', hasDotSegment, [
  ...['/.', '/a/../b', '/a\\..\\b', '/..;/b'].map((path) => [path, true]),
  ...['/.well-known', '/a../b', '/...'].map((path) => [path, false]),
])

table('absolute URLs', splitAbsoluteUrl, [
  ['HTTPS://a.test/../%2e?x', { scheme: 'https', host: 'a.test', target: '/../%2e?x' }],
  ['http://a.test?x', { scheme: 'http', host: 'a.test', target: '/?x' }],
  ['ftp://a.test/', undefined],
])

table('references', (value) => resolveOnSameHost(value, { scheme: 'http', host: 'a.test', target: '/x/y?z' })?.target, [
  ['../caf\xc3\xa9?q#f', '/caf%C3%A9?q'],
  ['https://A.test:443/b', '/b'],
  ...['//b.test/', '/\\b.test/', 'http://a.test:81/', 'http://a.test@b.test/', 'ftp://a.test/'].map((away) => [
    away,
    undefined,
  ]),
])

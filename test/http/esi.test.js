import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { parseEsi } from '#lib/http/esi.js'
import { fuzzing } from '../support/fuzz.js'

const fuzz = fuzzing(1000)
const wire = (text) => Buffer.from(text).toString('latin1')
const parse = (page) => parseEsi(Buffer.from(page, 'latin1'))

/** The assembled page, with each include shown as {src}. */
function render(page) {
  return parse(page)
    ?.map((part) => ('src' in part ? `{${part.src}}` : page.slice(part.start, part.end)))
    .join('')
}

function renders(t, cases) {
  for (const [page, expected] of cases) t.equal(render(page), expected, JSON.stringify(page))
}

t.test('parts are byte ranges and includes', async (t) => {
  const page = Buffer.from(`é<esi:include onerror="continue" alt='/b' src="/a"/>€<esi:include src="/c" alt=""/>`)
  t.strictSame(parseEsi(page), [
    { start: 0, end: 2 },
    { src: '/a', alt: '/b', continueOnError: true },
    { start: 53, end: 56 },
    { src: '/c', continueOnError: false },
  ])
  t.strictSame(parse('<esi:include src="/a" onerror="stop"/>'), [{ src: '/a', continueOnError: false }])
  t.strictSame(parse('<esi:remove>all</esi:remove>'), [])
})

t.test('well-formed markup', async (t) => {
  renders(t, [
    ['a<esi:include src="/x"></esi:include>b', 'a{/x}b'],
    ['a<esi:include\n  src = "/x"\n>\n</esi:include >b', 'a{/x}b'],
    [`<esi:include data-src="/no" title='src="/no"' src='/x?a>b"/>'/>`, '{/x?a>b"/>}'],
    ['a<esi:comment text="<b> --> <esi:remove>"/>b<esi:comment>note</esi:comment>c', 'abc'],
    ['a<esi:remove><esi:include src="/x"/></esi:remove>b<esi:remove/>c', 'abc'],
    ['a<!--esi <p><esi:include src="/x"/></p>-->b<!-- c --><!--esi-->', 'a <p>{/x}</p>b<!-- c -->'],
    ['<!--esi a<esi:remove><!-- b --></esi:remove>c-->d', ' acd'],
    ['<!-- <esi:include src="/x"/> -->', '<!-- {/x} -->'],
  ])
})

t.test('URLs', async (t) => {
  const cases = [
    ['/?a&amp;b&lt;&gt;&quot;&apos;&#65;&#x42;&#010;', `/?a&b<>"'AB%0A`],
    ['/?a&amp;amp;b', '/?a&amp;b'],
    ['/?a=1&copy=2&nbsp;&#x110000;&#;', '/?a=1&copy=2&nbsp;&#x110000;&#;'],
    ['/&#233;&#x1F600;', wire('/é😀')],
    [wire('/voilà'), wire('/voilà')],
    ['\n /a b%20\t', '/a%20b%20'],
    ['/a\r\nb&#13;&#10;&#0;\x7f', '/a%0D%0Ab%0D%0A%00%7F'],
  ]
  for (const [written, url] of cases) {
    const parts = parse(`<esi:include src="${written}" alt="${written}"/>`)
    t.strictSame(parts, [{ src: url, alt: url, continueOnError: false }], JSON.stringify(written))
  }
})

t.test('what is not markup stays as text', async (t) => {
  const texts = [
    '',
    '<p>esi: <!-- comment --></p>',
    '<!--esimate--><!--esi:include src="/x"-->',
    '<esi:includes src="/x"/><esi:removed><ESI:INCLUDE src="/x"/>',
    '<esi:vars>$(HTTP_HOST)</esi:vars>',
    '<esi:include/><esi:include src=" " alt="/x"/><esi:include src=/x />',
    '<esi:include src="/x/><a href="/y">',
    '<esi:include src="/x"',
    '<esi:comment text="a',
    '--> <!--esi open',
  ]
  for (const text of texts) {
    t.equal(parse(text), undefined, JSON.stringify(text))
    t.equal(render(`${text}<esi:include src='/ok'/>`), `${text}{/ok}`, 'and later markup still counts')
  }
})

t.test('malformed markup', async (t) => {
  renders(t, [
    ['a<esi:remove>hidden', 'a'],
    ['a<esi:remove oops>hidden</esi:remove>b', 'ab'],
    ['a<esi:remove><esi:remove>x</esi:remove>hidden<esi:remove/></esi:remove>b', 'ab'],
    ['a</esi:remove>b</esi:include>c</esi:comment>', 'abc'],
    ['<esi:include src="/x">a<esi:include src="/y">b</esi:include>c', '{/x}a{/y}c'],
    ['<esi:include src="/x" src="/y"/>', '{/x}'],
    ['<!--esi a<!--esi b-->c-->', ' a<!--esi bc-->'],
  ])
})

t.test('megabytes of unfinished or adjacent markup make few parts', async (t) => {
  const many = (piece) => piece.repeat(2_000_000 / piece.length)
  const unfinished = ['<esi:include ', '<esi:include src="', `<esi:comment a='" b="`, '<!--esi ', '</esi:remove ']
  for (const piece of unfinished) t.equal(parse(many(piece)), undefined, piece)
  for (const piece of [' ', 'a', 'a="" ']) t.equal(parse(`<esi:include ${many(piece)}`), undefined, `a tag of ${piece}`)
  for (const piece of ['<esi:remove>', '<esi:remove a="', '<esi:comment>', '<!--esi-->']) {
    t.strictSame(parse(`a${many(piece)}`), [{ start: 0, end: 1 }], piece)
  }
})

t.test('a generated page gives the text and includes that it was made from', async (t) => {
  const text = fc.string({ unit: fc.constantFrom('a', ' ', '<b>', '"', "'", '&', '/>', 'esi:', '\n', '\xa0', '\0') })
  const plain = text.map((value) => ({ page: value, output: value }))
  const url = fc.string({ unit: fc.constantFrom(...`/a?=&;<>"'\xe9`), minLength: 1 })
  const include = fc
    .tuple(url, fc.constantFrom('"', "'"), fc.constantFrom(' ', '\r\n\t'), fc.constantFrom('/>', ' ></esi:include>'))
    .map(([src, quote, space, end]) => {
      const escaped = src.replaceAll('&', '&amp;').replaceAll(quote, `&#${quote.charCodeAt(0)};`)
      return { page: `<esi:include${space}src=${quote}${escaped}${quote}${end}`, output: `{${src}}` }
    })
  const sequence = (...choices) =>
    fc.array(fc.oneof(...choices), { maxLength: 6 }).map((pieces) => ({
      page: pieces.map((piece) => piece.page).join(''),
      output: pieces.map((piece) => piece.output).join(''),
    }))
  const comment = fc.constant({ page: '<esi:comment text="a > b"/>', output: '' })
  const remove = sequence(plain, include).map(({ page }) => ({ page: `<esi:remove>${page}</esi:remove>`, output: '' }))
  const block = sequence(plain, include, comment, remove).map(({ page, output }) => ({
    page: `<!--esi ${page}-->`,
    output: ` ${output}`,
  }))
  const property = fc.property(sequence(plain, include, comment, remove, block), ({ page, output }) => {
    assert.equal(render(page), page === output ? undefined : output)
  })
  t.doesNotThrow(() => fc.assert(property, fuzz))
})

t.test('any jumble of markup gives ordered, merged ranges and clean URLs', async (t) => {
  const unit = fc.constantFrom(
    ...['<esi:include', '<esi:include src="', '<esi:comment', '<esi:remove>', '</esi:remove>', '</esi:include>'],
    ...['<!--esi', '-->', ' src=', ' alt="', '"', '"/>', "'", '/>', '>', '<', ' ', '\n', 'a', '\xff', '&#13;', '&'],
  )
  const property = fc.property(fc.string({ unit, maxLength: 60, size: 'max' }), (page) => {
    const parts = parse(page) ?? []
    assert.deepEqual(JSON.parse(JSON.stringify(parts)), parts)
    let previousEnd = -1
    for (const part of parts) {
      if ('src' in part) {
        for (const url of [part.src, part.alt ?? '/']) assert.match(url, /^[!-~\x80-\xff]+$/)
        continue
      }
      assert.ok(previousEnd < part.start && part.start < part.end && part.end <= page.length)
      assert.ok(!page.slice(part.start, part.end).includes('<esi:remove>'))
      previousEnd = part.end
    }
  })
  t.doesNotThrow(() => fc.assert(property, fuzz))
})

import fc from 'fast-check'
import t from 'tap'
import { Pattern } from '#lib/http/pattern.js'
import { foldCase } from '#lib/http/percent.js'
import { fuzzing } from '../support/fuzz.js'

const fuzz = fuzzing(5000)
const joined = (parts, maxLength) => fc.array(fc.constantFrom(...parts), { maxLength }).map((list) => list.join(''))

t.test('paths', async (t) => {
  const cases = [
    ['/about', ['/about', '/ABOUT'], ['/about/', '/about/team', '/abou']],
    ['/docs/*', ['/docs', '/docs/', '/docs/a/b'], ['/docsearch', '/doc']],
    ['/docs/**', ['/docs', '/docs/a/b'], ['/docsearch']],
    ['/*', ['/', '/a/b'], []],
    ['*.css', ['/a.css', '/x/y/a.CSS'], ['/a.css.map']],
    ['/a*a', ['/aa', '/a/a'], ['/a']],
    ['/products/:id', ['/products/7'], ['/products/', '/products/7/', '/products/7/reviews']],
    ['/api/:id.json', ['/api/7.json', '/api/v1.2.json'], ['/api/.json', '/api/a/7.json', '/api/7.jsonp']],
    ['/u/:id/*', ['/u/7', '/u/7/a/b'], ['/u/', '/u//a']],
    ['/v1/jobs:run', ['/v1/jobs:run'], ['/v1/jobs7']],
    ['/%2A/%3Aid', ['/*/:id'], ['/a/:id', '/*/7']],
    ['/CAF%C3%89', ['/café'], ['/cafe']],
    ['/café', ['/CAFÉ'], ['/cafe']],
    ['/ΟΔΟΣ*', ['/οδος', '/οδοσα'], ['/οδο']],
    ['/a.b+(c)', ['/a.b+(c)'], ['/axbbc']],
  ]
  for (const [source, matching, others] of cases) {
    const pattern = new Pattern(source, 'path')
    const matched = [...matching, ...others].filter((path) => pattern.test(foldCase(path)))
    t.strictSame(matched, matching, source)
  }
})

t.test('text has only the star', async (t) => {
  t.ok(new Pattern('*.Example.com', 'text').test('a.b.example.com'))
  t.notOk(new Pattern('*.example.com', 'text').test('example.com'))
  t.notOk(new Pattern('/a/*', 'text').test('/a'))
  t.notOk(new Pattern('/:id', 'text').test('/7'))
  t.ok(new Pattern('a%20b', 'text').test('a%20b'))
})

t.test('prefix', async (t) => {
  const prefixes = { '/A/*': '/a', '/a*': '/a', '/*': '/', '*.css': '', '/a/:id/*': '/a/', '/%C3%89': '/é' }
  for (const [source, prefix] of Object.entries(prefixes)) t.equal(new Pattern(source, 'path').prefix, prefix, source)
})

t.test('capture keeps the case of the path', async (t) => {
  const capture = (source, path) => Object.fromEntries(new Pattern(source, 'path').capture(path))
  t.strictSame(capture('/u/:userId/p/:id.json', '/U/Ann/p/V1.2.JSON'), { userId: 'Ann', id: 'V1.2' })
  t.strictSame(capture('/:city/:id/*', '/İzmİr/Ab'), { city: 'İzmİr', id: 'Ab' })
  t.strictSame(capture('/p/:id*', '/p/Abc/d'), { id: 'Abc' })
  t.strictSame(capture('/img/:name.*', '/img/Cat.png'), { name: 'Cat' })
  t.strictSame(capture('*/:id/edit', '/a/b/C/edit'), { id: 'C' })
  t.strictSame(capture('/p/:id', '/q/7'), {})
})

t.test('input that makes a regular expression backtrack for ever is answered', async (t) => {
  t.notOk(new Pattern(`/${'*a'.repeat(30)}*b`, 'path').test(`/${'a'.repeat(60_000)}`))
  t.notOk(new Pattern(`${'*/:x.a'.repeat(30)}*/:y.b`, 'path').test('/a.a'.repeat(15_000)))
})

function naiveMatcher(source) {
  const translate = (text) =>
    text.replace(/(?<=\/):\w+(\*)?|[*.]/g, (token, star) => {
      if (token === '*') return '.*'
      if (token === '.') return '\\.'
      return star ? '[^/]+(?![^/]).*' : '[^/]+'
    })
  const text = source.replace(/\*+/g, '*')
  const forms = text.length > 2 && text.endsWith('/*') ? [text, text.slice(0, -2)] : [text]
  return new RegExp(`^(?:${forms.map(translate).join('|')})$`, 'i')
}

const sources = joined(['/', '/', 'a', 'B', '.', '*', '/*', '/:x', '/:y.', ':'], 6)
const filler = joined(['/', 'a', 'b', 'A', '.', ':'], 4)

t.test('agrees with a naive matcher, and every match starts with the prefix', async (t) => {
  const outcomes = new Set()
  const property = fc.property(sources, fc.array(filler, { minLength: 7, maxLength: 7 }), (source, fillers) => {
    const pattern = new Pattern(source, 'path')
    // A path made from the pattern is a match or a near miss, which a random one seldom is.
    const near = source.replace(/\*|:[xy]/g, () => fillers.pop())
    return [near, near.slice(0, -1), near + fillers[0], fillers.join('')].every((path) => {
      const matched = pattern.test(foldCase(path))
      outcomes.add(matched)
      return matched === naiveMatcher(source).test(path) && (!matched || foldCase(path).startsWith(pattern.prefix))
    })
  })
  fc.assert(property, fuzz)
  t.equal(outcomes.size, 2)
})

t.test('any segment is captured as it was written', async (t) => {
  const segment = fc
    .string({
      unit: fc.oneof(fc.constantFrom('İ', 'Σ', 'ẞ'), fc.string({ unit: 'binary', minLength: 1, maxLength: 1 })),
      minLength: 1,
    })
    .filter((text) => !text.includes('/'))
  const pattern = new Pattern('/:a/x/:b.json', 'path')
  const property = fc.property(segment, segment, (a, b) => {
    const captured = pattern.capture(`/${a}/X/${b}.json`)
    return captured.get('a') === a && captured.get('b') === b
  })
  t.doesNotThrow(() => fc.assert(property, fuzz))
})

import fc from 'fast-check'
import t from 'tap'
import { Pattern } from '#lib/http/pattern.js'
import { findShadowedRules } from '#lib/policy/shadowing.js'
import { fuzzing } from '../support/fuzz.js'

const rule = (path, host) => ({ path: path && [path].flat(), host: host && [host].flat() })
const shadowed = (rules) => findShadowedRules(rules).map((warning) => Number(/\d+/.exec(warning)[0]))

t.test('names the hidden rule and those that hide it', async (t) => {
  t.strictSame(findShadowedRules([rule('/a/*'), rule('/b'), rule(['/a/x', '/b'], 'shop.test')]), [
    'rules[2] ("/a/x", … on "shop.test") can never match: its requests go to rules[0] ("/a/*") and rules[1] ("/b"). The first match wins, so move it up',
  ])
})

t.test('hidden', async (t) => {
  for (const pair of [
    [rule('/a'), rule('/A')],
    [rule('/*'), rule('*.css')],
    [rule('/*'), rule()],
    [rule(), rule('/a', 'x.test')],
    [rule('/a/*'), rule('/a')],
    [rule('/a/*'), rule('/a/:id/*')],
    [rule('/p/:id'), rule('/p/new')],
    [rule('/p/:id'), rule('/p/:slug.json')],
    [rule('*.css'), rule('/assets/*.css')],
    [rule('/a', '*.test'), rule('/a', ['x.test', '*.y.test'])],
  ]) {
    t.strictSame(shadowed(pair), [1], JSON.stringify(pair))
  }
})

t.test('not hidden', async (t) => {
  for (const pair of [
    [rule('/a/b'), rule('/a/*')],
    [rule('/a/*'), rule('/a*')],
    [rule('/p/:id'), rule('/p/x*')],
    [rule('*/:x/:x'), rule('/*/:x')],
    [rule('/p/%2A'), rule('/p/*')],
    [rule('/a'), rule(['/a', '/b'])],
    [rule('/*', 'x.test'), rule('/a')],
    [rule('/a', 'x.test'), rule('/a', ['x.test', 'y.test'])],
  ]) {
    t.strictSame(shadowed(pair), [], JSON.stringify(pair))
  }
})

t.test('never names a rule that some path reaches', async (t) => {
  let paths = ['/']
  for (let length = 0; length < 5; length++) paths = ['/', ...paths.flatMap((path) => [...'/a.z'].map((c) => path + c))]
  const source = fc.array(fc.constantFrom('/', 'a', '.', '*', '/*', '/:x'), { maxLength: 3 })
  const sources = fc.tuple(fc.constantFrom('/', '*', '/:y'), source).map(([start, parts]) => start + parts.join(''))
  let named = 0
  const property = fc.property(fc.array(sources, { minLength: 2, maxLength: 4 }), (list) => {
    const patterns = list.map((text) => new Pattern(text, 'path'))
    const reached = new Set(paths.map((path) => patterns.findIndex((pattern) => pattern.test(path))))
    const hidden = shadowed(list.map((text) => rule(text)))
    named += hidden.length
    return hidden.every((index) => !reached.has(index))
  })
  fc.assert(property, fuzzing(1000))
  t.ok(named > 0)
})

t.test('finds the one hidden rule of 10,000', async (t) => {
  for (const pathOf of [(n) => `/section-${n}/*`, (n) => `*.type${n}`]) {
    const rules = Array.from({ length: 9999 }, (_, n) => rule(pathOf(n)))
    t.strictSame(shadowed([...rules, rule(pathOf(500))]), [9999])
  }
})

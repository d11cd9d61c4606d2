import t from 'tap'
import { resolveConfig } from '#lib/config/config.js'
import { RuleSet } from '#lib/policy/rule-set.js'

const compile = (config) => new RuleSet(resolveConfig(config)).rules

t.test('rules share the compiled lists that they inherit', async (t) => {
  const defaults = { query: { ignore: ['utm_*'], only: ['a'] }, credentialHeaders: ['x-key'] }
  const page = { cookies: { key: ['lang'], bypass: ['session*'] } }
  const rules = [
    { path: '/a', use: 'page' },
    { path: '/b', use: 'page' },
    { path: '/a', use: 'page', query: { ignore: ['ref'] } },
  ]
  const [a, b, own] = compile({ defaults, templates: { page }, rules })
  const lists = ({ query, cookies, credentialHeaders }) => [
    ...[query.ignore, query.only, cookies.key, cookies.bypass],
    credentialHeaders,
  ]
  for (const [at, list] of lists(a).entries()) t.equal(lists(b)[at], list)
  t.same([own.query.ignore.has('ref'), own.query.ignore.has('utm_x')], [true, false])
  t.equal(new Set([a, b, own].map((rule) => rule.fingerprint)).size, 3)

  const [spelledOut] = compile({ rules: [{ path: '/a', ...page, ...defaults }] })
  t.equal(a.fingerprint, spelledOut.fingerprint, 'where a setting is written does not change the fingerprint')
})

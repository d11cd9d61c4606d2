import { readFileSync } from 'node:fs'
import t from 'tap'
import { startCommand } from '../support/command.js'
import { KNOWN_FAILURES } from './known-failures.js'
import { runSuite, startSuiteOrigin } from './suite.js'

const FLOORS = { required: 139, optimal: 75 }
const page = readFileSync(new URL('../../docs/conformance.md', import.meta.url), 'utf8')

t.test('http-cache-tests, against the command with its default config', async (t) => {
  const { url } = await startCommand(t, { origin: await startSuiteOrigin(t) })
  const results = (await runSuite(url)).filter(({ kind }) => kind in FLOORS)

  const known = KNOWN_FAILURES.flatMap(({ tests }) => tests)
  const failed = results.filter(({ failure }) => failure)
  t.same(
    failed.filter(({ id }) => !known.includes(id)).map(({ id, kind, failure }) => `${id} (${kind}): ${failure}`),
    [],
    'nothing fails that is not listed',
  )
  t.same(
    known.filter((id) => !failed.some((result) => result.id === id)),
    [],
    'nothing is listed that passes',
  )
  for (const { reason, tests } of KNOWN_FAILURES) t.comment(`${tests.join(', ')}: ${reason}`)

  for (const [kind, floor] of Object.entries(FLOORS)) {
    const all = results.filter((result) => result.kind === kind)
    const passed = all.filter(({ failure }) => !failure).length
    t.ok(passed >= floor, `${passed} of ${all.length} ${kind} tests pass`)
    t.ok(page.includes(`| ${kind} | ${passed} of ${all.length} |`), 'as the docs say')
  }
})

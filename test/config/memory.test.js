import t from 'tap'
import { createFolder, runCommand } from '../support/command.js'

/** Runs `larder check` on this config with the given heap size in megabytes. */
function check(t, config, megabytes) {
  const cwd = createFolder(t, { 'proxy.config.json': JSON.stringify({ origin: 'a', ...config }) })
  return runCommand(t, ['check'], { cwd, env: { NODE_OPTIONS: `--max-old-space-size=${megabytes}` } })
}

t.test('rules past the limit are refused before they are built', async (t) => {
  const stderr = /^error: proxy\.config\.json:1: rules\[10000\]: the limit is 10,000 rules.*\n$/
  t.match(await check(t, { rules: Array(250_000).fill({ path: '/a' }) }, 48), { code: 2, stderr })
  t.match(await check(t, { rules: Array(1_300_000).fill({}) }, 48), { code: 2, stderr })
})

t.test('as many rules as the limit allows fit in a small heap', async (t) => {
  const rules = Array.from({ length: 10_000 }, (_, n) => ({ path: `/${n}/:id`, ttl: '5m', tags: ['p-{id}'] }))
  t.match(await check(t, { rules }, 96), { code: 0, stdout: /10,000 rules/ })
})

t.test('two million wrong values are refused, with the first ten', async (t) => {
  const result = await check(t, { rules: [{ tags: Array(2_000_000).fill(0) }] }, 96)
  t.match(result, { code: 2, stderr: /^(?:error: .*tags\[\d\]: expected text.*\n){10}error: …and more\n$/ })
})

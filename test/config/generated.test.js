import { spawnSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { fileURLToPath } from 'node:url'
import { parse } from 'jsonc-parser'
import t from 'tap'
import * as z from 'zod'
import { generate } from '../../scripts/generate-config-docs.js'

const read = (path) => readFileSync(new URL(path, import.meta.url), 'utf8')

t.test('the schema and the reference are up to date', async (t) => {
  for (const [file, text] of generate()) {
    t.equal(read(file), text, `${file.pathname.split('/').at(-1)}: run node scripts/generate-config-docs.js`)
  }
})

t.test(
  'the JSON Schema takes the example of the manual, and refuses mistakes and what only code can give',
  async (t) => {
    const schema = z.fromJSONSchema(JSON.parse(read('../../schema.json')))
    const example = parse(/```jsonc\n(.*?)```/s.exec(read('../../docs/configuration.md'))[1])
    t.equal(example.rules.length, 4)
    t.equal(schema.safeParse(example).error, undefined)
    for (const input of [
      { orign: 'a' },
      { rules: [{ ttl: true }] },
      { rules: [{ key: 'a' }] },
      { caches: { a: { keyv: {} } } },
    ]) {
      t.notOk(schema.safeParse(input).success, JSON.stringify(input))
    }
  },
)

t.test('the types serve a strict consumer', async (t) => {
  const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')
  const consumer = fileURLToPath(new URL('fixtures/consumer.ts', import.meta.url))
  const flags =
    '--ignoreConfig --noEmit --skipDefaultLibCheck --strict --exactOptionalPropertyTypes --module nodenext --types node'.split(
      ' ',
    )
  const { status, stdout } = spawnSync(process.execPath, [tsc, ...flags, consumer], { encoding: 'utf8' })
  t.strictSame({ status, stdout }, { status: 0, stdout: '' })
})

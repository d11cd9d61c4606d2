import { readFileSync } from 'node:fs'
import t from 'tap'
import { generate } from '../../scripts/generate-reason-docs.js'

t.test('the files that are generated from the table of reasons are up to date', async (t) => {
  for (const [file, text] of generate()) {
    const name = file.pathname.split('/').at(-1)
    t.equal(readFileSync(file, 'utf8'), text, `${name}: run node scripts/generate-reason-docs.js`)
  }
})

// The longer run of every property test: several rounds, each with a seed of its own and more runs than `npm test` makes.
//
//     npm run fuzz [-- --rounds 5 --times 10 --seed N] [FOLDER]...
import { spawnSync } from 'node:child_process'
import { randomInt } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { parseArgs } from 'node:util'
import { filesUnder } from './files.js'

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string', default: '5' },
    times: { type: 'string', default: '10' },
    seed: { type: 'string', default: process.env.FUZZ_SEED ?? String(randomInt(1e9)) },
  },
})
const [rounds, times, firstSeed] = [values.rounds, values.times, values.seed].map(Number)
const files = (positionals.length > 0 ? positionals : ['test'])
  .flatMap((folder) => filesUnder(folder, '.test.js'))
  .filter((file) => /from '(?:fast-check|\.\/model\.js)'/.test(readFileSync(file, 'utf8')))
if (!(rounds > 0 && times > 0 && Number.isInteger(firstSeed)) || files.length === 0) {
  console.error('--rounds, --times and --seed take numbers, and a folder must hold a property test.')
  process.exit(2)
}

for (let seed = firstSeed; seed < firstSeed + rounds; seed++) {
  console.log(`\nFUZZ_SEED=${seed} FUZZ_TIMES=${times}`)
  const env = { ...process.env, FUZZ_SEED: seed, FUZZ_TIMES: times }
  if (spawnSync(process.execPath, ['scripts/run-tests.js', ...files], { env, stdio: 'inherit' }).status !== 0) {
    console.log(`To see it again: FUZZ_SEED=${seed} FUZZ_TIMES=${times} npm test -- FILE`)
    process.exit(1)
  }
}

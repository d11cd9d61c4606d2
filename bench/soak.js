// Mixed traffic on two nodes while their parts are killed, paused and restarted. Needs Linux and redis-server.
//
//     npm run soak [-- --seconds 600]
import { mkdtempSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { needsProc } from '../test/support/processes.js'
import { needsRedis } from '../test/support/redis.js'
import { withScope } from '../test/support/scope.js'
import { soak } from './soak/soak.js'

const { values } = parseArgs({ options: { seconds: { type: 'string', default: '600' } } })
const seconds = Number(values.seconds)
const obstacle = needsRedis.skip || needsProc.skip || (!(seconds > 0) && '--seconds takes a number above 0')
if (obstacle) {
  console.error(`The soak cannot run: ${obstacle}.`)
  process.exit(2)
}

// It winds down, so that no process is left paused.
const interrupted = new AbortController()
for (const name of ['SIGINT', 'SIGTERM']) process.on(name, () => interrupted.abort())

console.log(`Soaking for ${seconds} s`)
const { violations, counts, before, after, logs } = await withScope((scope) =>
  soak(scope, { seconds, signal: interrupted.signal }),
)

for (const name of Object.keys(counts).sort()) console.log(`${String(counts[name]).padStart(8)}  ${name}`)
const inWords = ({ memory, descriptors }) => `${Math.round(memory / 1024 ** 2)}MB and ${descriptors} descriptors`
for (const name of Object.keys(before)) console.log(`${name}: ${inWords(before[name])}, then ${inWords(after[name])}`)
for (const { kind, message } of violations) console.log(`FAIL ${kind} ${message}`)

if (violations.length > 0) {
  const folder = mkdtempSync(join(tmpdir(), 'larder-soak-'))
  for (const [name, log] of Object.entries(logs)) writeFileSync(join(folder, `node-${name}.log`), log)
  console.log(`The soak failed. The logs of the nodes are in ${folder}`)
} else console.log(interrupted.signal.aborted ? 'The soak was interrupted.' : 'The soak passed.')
process.exitCode = violations.length > 0 || interrupted.signal.aborted ? 1 : 0

// Peak resident memory of the built command, with ten times its budget passing through. Linux only.
//
//     node bench/memory.js [--budget 256] [--times 10] [WORKLOAD-OR-PREFIX]...
import { parseArgs } from 'node:util'
import { withScope } from '../test/support/scope.js'
import { allowance, MB, startLab } from './memory/lab.js'
import { measure, WORKLOADS } from './memory/workloads.js'

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { budget: { type: 'string', default: '256' }, times: { type: 'string', default: '10' } },
})
const budget = Number(values.budget) * MB
const volume = Number(values.times) * budget
const chosen = Object.keys(WORKLOADS).filter(
  (name) => positionals.length === 0 || positionals.some((prefix) => name.startsWith(prefix)),
)
if (chosen.length === 0 || !(volume > 0)) {
  console.error(`Give --budget in MB and --times as numbers, and any of: ${Object.keys(WORKLOADS).join(', ')}`)
  process.exit(2)
}

const inMB = (bytes) => `${Math.round(bytes / MB)}MB`
const printRow = (name, ...cells) => console.log(name.padEnd(22) + cells.map((cell) => `${cell}`.padStart(10)).join(''))

console.log(`Node.js ${process.version}, a budget of ${inMB(budget)}, ${inMB(allowance(budget))} allowed`)
printRow('workload', 'steps', 'seconds', 'evictions', 'half way', 'peak')
for (const name of chosen) {
  await withScope(async (scope) => {
    const lab = await startLab(scope, { budget })
    const start = performance.now()
    const { count, halfWay, peak } = await measure(lab, WORKLOADS[name], volume)
    const seconds = ((performance.now() - start) / 1000).toFixed(1)
    const over = peak > allowance(budget)
    printRow(name, count, seconds, (await lab.held()).evictions, inMB(halfWay), inMB(peak), over ? 'OVER' : '')
    if (over) process.exitCode = 1
  })
}

// Larder, nginx and Varnish in front of one origin, on loopback. docs/performance.md describes the method.
// node bench/proxy.js [--rounds N] [--seconds N] [--servers larder,nginx,varnish] [workload ...]
import { execFileSync } from 'node:child_process'
import { parseArgs } from 'node:util'
import { writeRequests } from './proxy/load.js'
import { measure, measureEntry, peakMemory, warmUp } from './proxy/measure.js'
import { LOAD_CORE, requireTools, withOrigin } from './proxy/servers.js'
import { WORKLOADS } from './proxy/workloads.js'

const SERVERS = ['larder', 'nginx', 'varnish']

const { values: flags, positionals: chosen } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string' },
    seconds: { type: 'string' },
    servers: { type: 'string', default: SERVERS.join() },
  },
})
const wanted = flags.servers.split(',')

function median(numbers) {
  const sorted = numbers.toSorted((a, b) => a - b)
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

const row = (cells) => console.log(`| ${cells.join(' | ')} |`)
const whole = (number) => Math.round(number).toLocaleString('en')
const productOf = (name) => name.split('-')[0]

function checkSetUp() {
  const unknown = chosen.find((name) => !Object.hasOwn(WORKLOADS, name))
  if (unknown) throw new Error(`There is no workload "${unknown}". There are: ${Object.keys(WORKLOADS).join(', ')}.`)
  if (!wanted.includes('larder') || wanted.some((name) => !SERVERS.includes(name))) {
    throw new Error('Give --servers as larder, with nginx or varnish after commas.')
  }
  if ([flags.rounds, flags.seconds].some((value) => value !== undefined && !/^[1-9]\d*$/.test(value))) {
    throw new Error('Give --rounds and --seconds as whole numbers above zero.')
  }
  requireTools(['nginx', 'varnishd', 'wrk', 'h2load', 'taskset'])
  execFileSync('taskset', ['-a', '-p', '-c', LOAD_CORE, String(process.pid)])
}

/** Puts each server's figure in its product's column. */
function serverCells(results, figure) {
  const resultsOf = (product) => results.filter(({ server }) => productOf(server.name) === product)
  return SERVERS.map((product) => resultsOf(product).map(figure).map(whole).join(' / '))
}

/** A ratio is the first server's rate over another's, in the same round. */
function speedCells(results) {
  const typical = ({ rounds }, figure) => median(rounds.map((round) => round[figure]))
  const ofEach = (describe) => results.map(describe).join(' / ')
  const ratios = results.slice(1).map(({ rounds }) => {
    const each = rounds.map(({ rate }, round) => results[0].rounds[round].rate / rate)
    return `**${median(each).toFixed(2)}** (${Math.min(...each).toFixed(2)} to ${Math.max(...each).toFixed(2)})`
  })
  return [
    ...serverCells(results, (result) => typical(result, 'rate')),
    ratios.join(' / '),
    ofEach((result) => typical(result, 'p99').toFixed(1)),
    ofEach((result) => whole(typical(result, 'cpu'))),
    ofEach(({ server }) => whole(peakMemory(server) / 2 ** 20)),
  ]
}

async function compareSpeed(names, workload, { folder, origin, start }) {
  const seconds = Number(flags.seconds ?? workload.seconds)
  const results = []
  for (const name of names) {
    const server = await start(name, { tls: workload.tls })
    await warmUp(server, workload, { folder, seconds })
    results.push({ server, rounds: [] })
  }
  for (let round = 0; round < Number(flags.rounds ?? workload.rounds); round++) {
    for (let turn = 0; turn < results.length; turn++) {
      const { server, rounds } = results[(round + turn) % results.length]
      rounds.push(await measure(server, workload, { folder, origin, seconds }))
    }
  }
  return speedCells(results)
}

async function compareMemory(names, workload, { folder, origin, start }) {
  const results = []
  for (const name of names) {
    const server = await start(name)
    results.push({ server, bytes: await measureEntry(server, workload, { folder, origin }) })
  }
  const ratios = results.slice(1).map(({ bytes }) => `**${(results[0].bytes / bytes).toFixed(2)}**`)
  return [...serverCells(results, ({ bytes }) => bytes), ratios.join(' / '), '', '', '']
}

/** Each workload gets fresh servers, so that none is measured with what another left behind. */
function runWorkload(workload) {
  const names = (workload.servers ?? SERVERS).filter((name) => wanted.includes(productOf(name)))
  return withOrigin(async (rig) => {
    writeRequests(rig.folder, workload)
    row([workload.title, ...(await (workload.entries ? compareMemory : compareSpeed)(names, workload, rig))])
  })
}

try {
  checkSetUp()
  row(['requests/s', 'Larder', 'nginx', 'Varnish', 'Larder over each', 'p99 ms', 'CPU µs/request', 'peak MB'])
  row(['---', '---:', '---:', '---:', '---', '---', '---', '---'])
  for (const name of chosen.length > 0 ? chosen : Object.keys(WORKLOADS)) await runWorkload(WORKLOADS[name])
  process.exit(0)
} catch (error) {
  console.error(error.message)
  process.exit(1)
}

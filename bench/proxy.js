// Larder, nginx and Varnish in front of one origin, on loopback. docs/performance.md describes the method.
// node bench/proxy.js [--rounds 5] [--seconds 2] [--servers larder,nginx,varnish] [workload ...]
import { execFileSync } from 'node:child_process'
import { chmodSync, existsSync, mkdtempSync, rmSync, statfsSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { measure, peakMemory, warmUp } from './proxy/measure.js'
import { LOAD_CORE, startServer } from './proxy/servers.js'
import { WORKLOADS } from './proxy/workloads.js'

const { values: flags, positionals: chosen } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string', default: '5' },
    seconds: { type: 'string', default: '2' },
    servers: { type: 'string', default: 'larder,nginx,varnish' },
  },
})

const median = (numbers) => numbers.toSorted((a, b) => a - b)[Math.floor(numbers.length / 2)]
const row = (cells) => console.log(`| ${cells.join(' | ')} |`)

function checkSetUp() {
  const unknown = chosen.find((name) => !Object.hasOwn(WORKLOADS, name))
  if (unknown) throw new Error(`There is no workload "${unknown}". There are: ${Object.keys(WORKLOADS).join(', ')}.`)
  process.env.PATH += ':/usr/sbin'
  const isInstalled = (tool) => process.env.PATH.split(':').some((folder) => existsSync(join(folder, tool)))
  const missing = ['nginx', 'varnishd', 'wrk', 'taskset'].filter((tool) => !isInstalled(tool))
  if (missing.length > 0)
    throw new Error(`Missing: ${missing.join(', ')}. On Debian: apt-get install nginx-light varnish wrk`)
  execFileSync('taskset', ['-a', '-p', '-c', LOAD_CORE, String(process.pid)])
}

/** Fresh servers for each workload, so that none is measured with what another left behind. */
async function runWorkload(workload) {
  // nginx keeps its cache in files, and gets memory for them where there is such a file system.
  const folder = mkdtempSync(
    join(existsSync('/dev/shm') && freeBytes('/dev/shm') > 4e9 ? '/dev/shm' : tmpdir(), 'larder-bench-'),
  )
  chmodSync(folder, 0o755)
  const started = []
  try {
    const origin = await startServer('origin', { parent: folder })
    started.push(origin)
    for (const name of workload.servers ?? flags.servers.split(',')) {
      started.push(await startServer(name, { parent: folder, originPort: origin.port }))
      await warmUp(started.at(-1), workload, folder)
    }
    const results = started.slice(1).map((server) => ({ server, rounds: [] }))
    for (let round = 0; round < Number(flags.rounds); round++) {
      for (let turn = 0; turn < results.length; turn++) {
        const { server, rounds } = results[(round + turn) % results.length]
        rounds.push(await measure(server, workload, { folder, origin, seconds: flags.seconds }))
      }
    }
    report(workload, results)
  } finally {
    await Promise.all(started.map((server) => server.stop()))
    rmSync(folder, { recursive: true, force: true })
  }
}

function freeBytes(path) {
  const { bavail, bsize } = statfsSync(path)
  return bavail * bsize
}

/** A ratio is the first server's rate over this one's, in the same round. */
function report(workload, results) {
  for (const [at, { server, rounds }] of results.entries()) {
    const typical = (figure) => median(rounds.map((round) => round[figure]))
    const ratios = rounds.map(({ rate }, round) => results[0].rounds[round].rate / rate)
    const spread = `${Math.min(...ratios).toFixed(2)} to ${Math.max(...ratios).toFixed(2)}`
    row([
      at === 0 ? workload.title : '',
      server.name,
      Math.round(typical('rate')).toLocaleString('en'),
      at === 0 ? '' : `**${median(ratios).toFixed(2)}** (${spread})`,
      typical('p99').toFixed(1),
      typical('cpu').toFixed(1),
      Math.round(peakMemory(server) / 2 ** 20),
    ])
  }
}

try {
  checkSetUp()
  row(['workload', 'server', 'requests/s', 'Larder over it', 'p99 ms', 'CPU µs/request', 'peak MB'])
  row(['---', '---', '---:', '---', '---:', '---:', '---:'])
  for (const name of chosen.length > 0 ? chosen : Object.keys(WORKLOADS)) await runWorkload(WORKLOADS[name])
  process.exit(0)
} catch (error) {
  console.error(error.message)
  process.exit(1)
}

// A hit inside Express, beside apicache in the same app. Needs wrk, taskset and two cores.
// node bench/middleware.js [--rounds 9] [--seconds 2] [route...]
import assert from 'node:assert/strict'
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { cpus } from 'node:os'
import { fileURLToPath } from 'node:url'
import { parseArgs, promisify } from 'node:util'

const TARGET = 1.2
const BROWSER = {
  'User-Agent': 'Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/130.0 Safari/537.36',
  Accept: 'text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8',
  'Accept-Encoding': 'gzip, deflate, br',
  'Accept-Language': 'en-GB,en;q=0.9',
}

const options = { rounds: { type: 'string', default: '9' }, seconds: { type: 'string', default: '2' } }
const { values, positionals } = parseArgs({ options, allowPositionals: true })
const routes = [...new Set(['apicache', 'larder', ...positionals])]
const median = (numbers) => numbers.toSorted((a, b) => a - b)[numbers.length >> 1]

const file = fileURLToPath(new URL('middleware-app.js', import.meta.url))
const app = spawn('taskset', ['-c', '0', process.execPath, file], {
  env: { ...process.env, NODE_ENV: 'production' },
  stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
})
const [port] = await once(app, 'message')
const urlOf = (route) => `http://127.0.0.1:${port}/${route}`

async function cpuMicroseconds() {
  app.send('cpu')
  const [{ user, system }] = await once(app, 'message')
  return user + system
}

async function measure(route) {
  const headers = Object.entries(BROWSER).flatMap(([name, value]) => ['-H', `${name}: ${value}`])
  const wrk = ['-c', '1', 'wrk', '-t1', '-c64', `-d${values.seconds}s`, ...headers, urlOf(route)]
  const before = await cpuMicroseconds()
  const { stdout } = await promisify(execFile)('taskset', wrk)
  assert.doesNotMatch(stdout, /Non-2xx|Socket errors/)
  const requests = Number(/(\d+) requests in/.exec(stdout)[1])
  return {
    rate: Number(/Requests\/sec:\s+([\d.]+)/.exec(stdout)[1]),
    cpu: ((await cpuMicroseconds()) - before) / requests,
  }
}

const results = new Map(routes.map((route) => [route, []]))
for (const route of routes) await measure(route)
for (let round = 0; round < Number(values.rounds); round++) {
  for (const route of round % 2 === 0 ? routes : routes.toReversed()) results.get(route).push(await measure(route))
}
const [theirs, ours] = await Promise.all(routes.slice(0, 2).map((route) => fetch(urlOf(route), { headers: BROWSER })))
assert.match(ours.headers.get('cache-status'), /^Larder; hit/)
assert.match(theirs.headers.get('cache-control'), /^max-age=35\d\d/, 'apicache counts down on a hit')
assert.equal(await ours.text(), await theirs.text())
app.disconnect()

const ratiosOf = (route) => results.get(route).map(({ rate }, round) => rate / results.get('apicache')[round].rate)
console.log(`Node.js ${process.versions.node}, ${cpus()[0].model}; medians of ${values.rounds} interleaved rounds`)
console.table(
  routes.map((route) => ({
    route,
    'requests a second': Math.round(median(results.get(route).map(({ rate }) => rate))),
    'CPU µs a request': Math.round(median(results.get(route).map(({ cpu }) => cpu))),
    'against apicache': median(ratiosOf(route)).toFixed(2),
    range: `${Math.min(...ratiosOf(route)).toFixed(2)} to ${Math.max(...ratiosOf(route)).toFixed(2)}`,
  })),
)
console.log(`The target of ${TARGET} times is ${median(ratiosOf('larder')) >= TARGET ? 'met' : 'missed'}.`)

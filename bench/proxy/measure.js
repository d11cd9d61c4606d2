import { execFile } from 'node:child_process'
import { readFileSync, writeFileSync } from 'node:fs'
import { get } from 'node:http'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { setTimeout as pause } from 'node:timers/promises'
import { promisify } from 'node:util'
import { BODIES, LOAD_CORE } from './servers.js'
import { BROWSER_HEADERS } from './workloads.js'

const CONNECTIONS = 64
const MICROSECONDS_PER_TICK = 10_000

const headersOf = (workload, n) => ({ Host: 'shop.test', ...BROWSER_HEADERS, ...workload.headers?.(n) })

function fetchFrom(port, path, headers) {
  return new Promise((resolve, reject) => {
    get({ host: '127.0.0.1', port, path, headers, agent: false }, (response) => {
      buffer(response).then((body) => resolve({ status: response.statusCode, body }), reject)
    }).on('error', reject)
  })
}

async function checkAnswer(server, workload, n) {
  const { status, body } = await fetchFrom(server.port, workload.path(n), headersOf(workload, n))
  if (status !== workload.status || (status === 200 && !body.equals(BODIES[workload.body]))) {
    throw new Error(`${server.name} gave a wrong answer for ${workload.title}: ${status}, ${body.length} bytes`)
  }
}

async function originRequests(origin) {
  const { body } = await fetchFrom(origin.port, '/status', {})
  return Number(/\d+ \d+ (\d+)/.exec(body)[1])
}

/**
 * Writes the script that has wrk send the workload's requests. With `once`, it stops when each has been answered.
 * Without a `request` function, wrk runs no Lua for each request.
 */
function writeScript(folder, workload, { once }) {
  const { distinct = 1, stride = 1, unique } = workload
  const requests = Array.from({ length: distinct }, (_, turn) => {
    const n = once ? turn : (turn * stride) % distinct
    const lines = Object.entries(headersOf(workload, n)).map(([name, value]) => `${name}: ${value}\r\n`)
    return `GET ${workload.path(n)}${unique ? `?${process.hrtime.bigint()}-@` : ''} HTTP/1.1\r\n${lines.join('')}\r\n`
  })
  writeFileSync(join(folder, 'requests'), requests.join('\0'))
  const script = `
    local requests, turn, answers = {}, 0, 0
    function init()
      for text in io.open("${folder}/requests"):read("*a"):gmatch("%Z+") do requests[#requests + 1] = text end
    end
    ${
      distinct === 1 && !unique
        ? 'wrk.init = function() init(); wrk.request = function() return requests[1] end end'
        : `function request()
            turn = turn + 1
            return ${unique ? '(requests[1]:gsub("@", turn))' : 'requests[turn % #requests + 1]'}
          end`
    }
    ${once ? `function response() answers = answers + 1; if answers > ${distinct + 2 * CONNECTIONS} then os.exit(0) end end` : ''}
    function done(summary, latency)
      local e = summary.errors
      print(string.format("RESULT %d %d %d %d %d", summary.requests, summary.duration, summary.bytes,
        e.connect + e.read + e.write + e.status + e.timeout, latency:percentile(99)))
    end`
  writeFileSync(join(folder, 'load.lua'), script)
  return join(folder, 'load.lua')
}

async function runWrk(server, script, seconds) {
  const options = ['-t1', `-c${CONNECTIONS}`, `-d${seconds}s`, '--timeout', '10s', '-s', script]
  const { stdout } = await promisify(execFile)('taskset', [
    '-c',
    LOAD_CORE,
    'wrk',
    ...options,
    `http://127.0.0.1:${server.port}/`,
  ])
  return /RESULT (.*)/.exec(stdout)?.[1].split(' ').map(Number)
}

function processTree(pid) {
  const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean)
  return [pid, ...children.flatMap(processTree)]
}

const sumOverTree = (pid, read) => processTree(pid).reduce((sum, each) => sum + read(each), 0)

function cpuMicroseconds(pid) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ')
  return (Number(fields[11]) + Number(fields[12])) * MICROSECONDS_PER_TICK
}

/** The peak resident memory of a server's processes, in bytes. */
export function peakMemory(server) {
  return sumOverTree(
    server.pid,
    (pid) => Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) * 1024,
  )
}

/** Fills the cache with every URL of the workload, and lets the server start its threads or compile its hot code. */
export async function warmUp(server, workload, folder) {
  await fetchFrom(server.port, workload.path(0), headersOf({}, 0))
  if (workload.distinct > 1) await runWrk(server, writeScript(folder, workload, { once: true }), 120)
  await runWrk(server, writeScript(folder, workload, { once: false }), 6)
}

/** One round of load. Throws unless every sampled answer, the bytes read and the origin's traffic are as they should be. */
export async function measure(server, workload, { folder, origin, seconds }) {
  const script = writeScript(folder, workload, { once: false })
  const fetchesBefore = await originRequests(origin)
  const cpuBefore = sumOverTree(server.pid, cpuMicroseconds)
  let running = true
  const load = runWrk(server, script, seconds).finally(() => {
    running = false
  })
  for (let sample = 0; running; sample++) {
    await Promise.race([pause(500), load])
    await checkAnswer(server, workload, (sample * 7919) % (workload.distinct ?? 1))
  }
  const [requests, microseconds, bytes, errors, p99] = await load
  const cpu = sumOverTree(server.pid, cpuMicroseconds) - cpuBefore
  const fetches = (await originRequests(origin)) - fetchesBefore - 1

  const bodyBytes = workload.status === 200 ? BODIES[workload.body].length : 0
  // Each connection may have been part of the way through one more answer.
  const rightSize = bytes > requests * (bodyBytes + 100) && bytes < (requests + CONNECTIONS) * (bodyBytes + 900)
  const fetchedAsExpected = workload.fetches === 'all' ? fetches >= requests : fetches === 0
  if (errors > 0 || !fetchedAsExpected || !rightSize) {
    throw new Error(
      `${server.name}, ${workload.title}: ${errors} errors and ${fetches} fetches in ${requests} requests of ${bytes} bytes`,
    )
  }
  return { rate: (requests / microseconds) * 1e6, p99: p99 / 1000, cpu: cpu / requests }
}

// Runs wrk and h2load, and puts what they report in one shape.
import { execFile } from 'node:child_process'
import { readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { LOAD_CORE } from './servers.js'
import { VISITORS } from './workloads.js'

const CONNECTIONS = 64
const STREAMS = 4
const SCRIPT = fileURLToPath(new URL('load.lua', import.meta.url))
/** Each run of wrk starts this many turns after the last, so that a unique URL never comes again. */
const TURNS_PER_RUN = 10_000_000
let runs = 0

const headerLines = (headers) => Object.entries(headers).map(([name, value]) => `${name}: ${value}`)

/** The tool is stopped if the server ends. */
async function runTool(server, ...command) {
  const running = promisify(execFile)('taskset', ['-c', LOAD_CORE, ...command], { signal: server.ended })
  try {
    return (await running).stdout
  } catch (error) {
    throw server.ended.reason ?? error
  }
}

/** Writes the workload's requests where wrk will read them. */
export function writeRequests(folder, { path, headers, urls, unique }) {
  const requests = Array.from({ length: Math.max(urls, VISITORS) }, (_, n) => {
    return [`GET ${path(unique ? '@' : n % urls)} HTTP/1.1`, ...headerLines(headers(n)), '', ''].join('\r\n')
  })
  writeFileSync(join(folder, 'requests'), requests.join('\0'))
}

async function runWrk(server, folder, seconds, scriptArguments) {
  const options = ['-t1', `-c${CONNECTIONS}`, `-d${seconds}s`, '--timeout', '10s', '-s', SCRIPT]
  const report = await runTool(
    server,
    'wrk',
    ...options,
    server.url,
    '--',
    join(folder, 'requests'),
    ...scriptArguments,
  )
  return /RESULT (.*)/.exec(report)?.[1].split(' ').map(Number)
}

/** Sends the requests from `from` up to `to` in order, and a few more to cover those that are under way at the end. */
export async function fill(server, folder, { from = 0, to }) {
  const seconds = 60 + Math.ceil((to - from) / 1000)
  const ranOutOfTime = await runWrk(server, folder, seconds, [from, 1, to - from + 2 * CONNECTIONS])
  if (ranOutOfTime) throw new Error(`${server.name} did not answer ${to - from} requests in ${seconds} seconds.`)
}

async function loadHttp1(server, { stride = 1 }, { folder, seconds }) {
  const result = await runWrk(server, folder, seconds, [++runs * TURNS_PER_RUN, stride])
  const [requests, microseconds, bytes, errors, p99] = result
  return { requests, microseconds, bytes, errors, p99, underWay: CONNECTIONS, leastHeadBytes: 100 }
}

/** h2load cannot vary its headers, so every request has those of one visitor. */
async function loadHttp2(server, { urls, path, headers }, { folder, seconds }) {
  const [list, log] = [join(folder, 'urls'), join(folder, 'h2load.log')]
  writeFileSync(list, Array.from({ length: urls }, (_, n) => server.url + path(n)).join('\n'))
  rmSync(log, { force: true })
  const { Host, ...rest } = headers(0)
  const sent = headerLines({ ':authority': Host, ...rest }).flatMap((line) => ['-H', line])
  const options = [`-c${CONNECTIONS}`, `-m${STREAMS}`, `-D${seconds}`, '-i', list, `--log-file=${log}`]
  const report = await runTool(server, 'h2load', ...options, ...sent)
  if (!report.includes('Application protocol: h2')) throw new Error(`${server.name} did not speak HTTP/2:\n${report}`)

  const count = (pattern) => Number(pattern.exec(report)[1])
  const failures = ['failed', 'errored', 'timeout', '3xx', '4xx', '5xx'].map((kind) => count(RegExp(`(\\d+) ${kind}`)))
  const lines = readFileSync(log, 'utf8').trim().split('\n')
  const latencies = Float64Array.from(lines, (line) => Number(line.split('\t')[2])).sort()
  return {
    requests: count(/(\d+) succeeded/),
    microseconds: seconds * 1e6,
    bytes: count(/\((\d+)\) total/),
    errors: failures.reduce((sum, each) => sum + each),
    p99: latencies[Math.floor(latencies.length * 0.99)],
    underWay: CONNECTIONS * STREAMS,
    // A compressed head may take little more than its frame.
    leastHeadBytes: 9,
  }
}

/** Keeps the server busy for `seconds`. `p99` is in microseconds, and `underWay` is how many requests are sent at once. */
export const load = (server, workload, options) => (workload.h2 ? loadHttp2 : loadHttp1)(server, workload, options)

import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import http from 'node:http'
import { connect } from 'node:http2'
import https from 'node:https'
import { buffer } from 'node:stream/consumers'
import { setTimeout as pause } from 'node:timers/promises'
import { fill, load } from './load.js'
import { BODIES, CERTIFICATE } from './servers.js'
import { HOST } from './visitors.js'

const MICROSECONDS_PER_TICK = 10_000
const TLS = { ca: CERTIFICATE.cert, servername: HOST, minVersion: 'TLSv1.3' }

async function fetchHttp1(url, path, headers) {
  const client = url.startsWith('https:') ? https : http
  const [response] = await once(client.get(url + path, { headers, agent: false, ...TLS }), 'response')
  return { status: response.statusCode, body: await buffer(response) }
}

async function fetchHttp2(url, path, { Host, ...headers }) {
  const session = connect(url, TLS)
  try {
    // A session's error reaches its stream too.
    const stream = session.on('error', () => {}).request({ ':path': path, ':authority': Host, ...headers })
    const [head] = await once(stream, 'response')
    return { status: head[':status'], body: await buffer(stream) }
  } finally {
    session.close()
  }
}

async function checkAnswer(server, workload, n) {
  const fetchFrom = workload.h2 ? fetchHttp2 : fetchHttp1
  const { status, body } = await fetchFrom(server.url, workload.path(n), workload.headers(n))
  if (status !== workload.status || (status === 200 && !body.equals(BODIES[workload.body]))) {
    throw new Error(`${server.name} gave a wrong answer for ${workload.title}: ${status}, ${body.length} bytes`)
  }
}

async function originRequests(origin) {
  const { body } = await fetchHttp1(origin.url, '/status', {})
  return Number(/\d+ \d+ (\d+)/.exec(body)[1])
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

function statusBytes(server, field) {
  const pattern = new RegExp(`${field}:\\s*(\\d+)`)
  return sumOverTree(server.pid, (pid) => Number(pattern.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) * 1024)
}

/** The peak resident memory of a server's processes, in bytes. */
export const peakMemory = (server) => statusBytes(server, 'VmHWM')

/** Fills the cache with every URL of the workload, and lets the server start its threads or compile its hot code. */
export async function warmUp(server, workload, { folder, seconds }) {
  if (workload.fetches === 'none') await fill(server, folder, { to: workload.urls })
  await load(server, workload, { folder, seconds: server.name.startsWith('larder') ? 3 * seconds : 1 })
}

/** One round of load. Throws unless every sampled answer, the bytes read and the origin's traffic are as they should be. */
export async function measure(server, workload, { folder, origin, seconds }) {
  const fetchesBefore = await originRequests(origin)
  const cpuBefore = sumOverTree(server.pid, cpuMicroseconds)
  let running = true
  const loading = load(server, workload, { folder, seconds }).finally(() => {
    running = false
  })
  for (let sample = 0; running; sample++) {
    await Promise.race([pause(500), loading])
    await checkAnswer(server, workload, (sample * 7919) % (workload.urls || Number.POSITIVE_INFINITY))
  }
  const { requests, microseconds, bytes, errors, p99, underWay, leastHeadBytes } = await loading
  const cpu = sumOverTree(server.pid, cpuMicroseconds) - cpuBefore
  const fetches = (await originRequests(origin)) - fetchesBefore - 1

  const bodyBytes = workload.status === 200 ? BODIES[workload.body].length : 0
  // The answers that were under way at the end may have been read in part.
  const rightSize = bytes > requests * (bodyBytes + leastHeadBytes) && bytes < (requests + underWay) * (bodyBytes + 900)
  const fetchedAsExpected = workload.fetches === 'all' ? fetches >= requests : fetches === 0
  if (errors > 0 || !fetchedAsExpected || !rightSize) {
    throw new Error(
      `${server.name}, ${workload.title}: ${errors} errors and ${fetches} fetches in ${requests} requests of ${bytes} bytes`,
    )
  }
  return { rate: (requests / microseconds) * 1e6, p99: p99 / 1000, cpu: cpu / requests }
}

/** Throws unless a sample of the first `count` URLs is answered correctly, and without the origin. */
export async function checkStored(server, workload, { origin, count }) {
  const samples = 100
  const fetchesBefore = await originRequests(origin)
  for (let at = 0; at < samples; at++) await checkAnswer(server, workload, Math.floor((at * count) / samples))
  const fetches = (await originRequests(origin)) - fetchesBefore - 1
  if (fetches > 0) throw new Error(`${server.name} did not keep ${fetches} of ${samples} sampled entries.`)
}

/** The resident bytes that each further entry takes, between two counts. That leaves out what an idle server takes. */
export async function measureEntry(server, workload, { folder, origin }) {
  const [few, many] = workload.entries
  await fill(server, folder, { to: few })
  const before = statusBytes(server, 'VmRSS')
  await fill(server, folder, { from: few, to: many })
  const after = statusBytes(server, 'VmRSS')
  await checkStored(server, workload, { origin, count: many })
  return (after - before) / (many - few)
}

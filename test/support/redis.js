// Starts real Redis servers for tests: one server, a Sentinel setup or a Cluster, and a proxy that can cut one off.
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import { createClient } from '@keyv/redis'
import { freePorts } from './command.js'
import { until } from './waiting.js'

const isInstalled = spawnSync('redis-server', ['--version']).status === 0
if (!isInstalled && process.env.LARDER_REQUIRE_SERVICES === '1')
  throw new Error('LARDER_REQUIRE_SERVICES is set, and redis-server is not installed.')

/** Options for a test that needs Redis: `t.test('name', needsRedis, ...)`. */
export const needsRedis = { skip: isInstalled ? false : 'redis-server is not installed' }

/**
 * Starts a redis-server on a free loopback port, and stops it when the test ends. `settings` are lines of its config
 * file, or a function that returns them for a port. `tls` holds the options for a client that trusts the server.
 */
export async function startRedis(t, { settings = [], password, sentinel = false, tls } = {}) {
  const [port] = await freePorts(1)
  const folder = mkdtempSync(join(tmpdir(), 'larder-redis-'))
  const file = join(folder, 'redis.conf')
  const lines = [`port ${port}`, 'bind 127.0.0.1', `dir "${folder}"`, ...(sentinel ? [] : ['save ""'])]
  if (password) lines.push(`requirepass "${password}"`, ...(sentinel ? [] : [`masterauth "${password}"`]))
  writeFileSync(file, [...lines, ...(typeof settings === 'function' ? settings(port) : settings)].join('\n'))
  let child
  let exited
  // One client is reused, because creating one takes milliseconds and tests poll often.
  const socket = { host: '127.0.0.1', port, reconnectStrategy: false, ...(tls && { tls: true, ...tls }) }
  const client = createClient({ socket, password }).on('error', () => {})
  let connecting
  function connected() {
    if (!client.isOpen) connecting = client.connect()
    return connecting
  }

  const redis = {
    port,
    url: `${tls ? 'rediss' : 'redis'}://${password ? `:${encodeURIComponent(password)}@` : ''}127.0.0.1:${port}`,
    async send(...command) {
      return (await connected()).sendCommand(command.map((part) => (Buffer.isBuffer(part) ? part : String(part))))
    },
    keys: async () => (await redis.send('KEYS', '*')).sort(),
    async start() {
      child = spawn('redis-server', [file, ...(sentinel ? ['--sentinel'] : [])], { stdio: 'ignore' })
      exited = once(child, 'exit')
      await until(() => redis.send('PING').catch(() => false))
    },
    async kill() {
      if (client.isOpen) client.destroy()
      child.kill('SIGKILL')
      await exited
    },
    freeze: () => child.kill('SIGSTOP'),
    thaw: () => child.kill('SIGCONT'),
  }
  t.teardown(async () => {
    await redis.kill()
    rmSync(folder, { recursive: true, force: true })
  })
  await redis.start()
  return redis
}

/** Starts a master, its replica and one sentinel. `config` is the cache's `redis` setting. */
export async function startSentinel(t, { password } = {}) {
  const master = await startRedis(t, { password, settings: ['repl-diskless-sync-delay 0'] })
  const replica = await startRedis(t, { password, settings: [`replicaof 127.0.0.1 ${master.port}`] })
  await until(async () => (await replica.send('INFO', 'replication')).includes('master_link_status:up'))
  const settings = [`sentinel monitor main 127.0.0.1 ${master.port} 1`, 'sentinel down-after-milliseconds main 1500']
  if (password) settings.push(`sentinel auth-pass main "${password}"`)
  const sentinel = await startRedis(t, {
    sentinel: true,
    settings: [...settings, 'sentinel failover-timeout main 3000'],
  })
  await until(async () => (await sentinel.send('SENTINEL', 'REPLICAS', 'main')).flat().includes('ok'))
  const url = Object.assign(new URL(master.url), { port: sentinel.port }).href
  return { master, replica, sentinel, config: { sentinel: { name: 'main', nodes: [url] } } }
}

const SLOT_RANGES = [
  [0, 5460],
  [5461, 10_922],
  [10_923, 16_383],
]

/** The masters that one node knows of, with their config epochs and slots, and how many replicas it knows of. */
async function topologySeenBy(node) {
  const rows = (await node.send('CLUSTER', 'NODES')).trim().split('\n')
  const known = rows.sort().map((row) => {
    const [id, , flags, , , , epoch, , ...slots] = row.split(' ')
    return { id, flags, epoch, slots }
  })
  return {
    masters: known
      .filter(({ flags }) => flags.includes('master'))
      .map(({ id, epoch, slots }) => ({ id, epoch, slots })),
    replicas: known.filter(({ flags }) => flags.includes('slave')).length,
  }
}

/**
 * Whether gossip has given every node the same topology. `cluster_state:ok` and a working replication link both come
 * earlier. A replica that is promoted before it has learned its master's slots takes over none, and they stay down.
 */
async function hasConverged(members) {
  const [first, ...others] = await Promise.all(members.map(topologySeenBy))
  // Masters that share an epoch are about to change it, and a promoted replica has to exceed its master's last one.
  const epochs = new Set(first.masters.map(({ epoch }) => epoch))
  return (
    epochs.size === SLOT_RANGES.length &&
    first.masters.length === SLOT_RANGES.length &&
    first.masters.length + first.replicas === members.length &&
    others.every((topology) => isDeepStrictEqual(topology, first))
  )
}

/** Starts a Cluster of three masters. `config` is the cache's `redis` setting, which lists only the first. */
export async function startCluster(t, { password } = {}) {
  const members = []
  async function addMember() {
    const [busPort] = await freePorts(1)
    const settings = ['cluster-enabled yes', `cluster-port ${busPort}`, 'repl-diskless-sync-delay 0']
    // Without this, a node that a test stops would take the whole Cluster down if the test ran for long.
    settings.push('cluster-require-full-coverage no')
    const node = await startRedis(t, { password, settings })
    for (const other of members) await other.send('CLUSTER', 'MEET', '127.0.0.1', node.port, busPort)
    members.push(node)
    return node
  }
  for (const slots of SLOT_RANGES) await (await addMember()).send('CLUSTER', 'ADDSLOTSRANGE', ...slots)
  const nodes = [...members]
  for (const node of nodes) await until(async () => (await node.send('CLUSTER', 'INFO')).includes('cluster_state:ok'))

  async function addReplica(master) {
    const [replica, id] = [await addMember(), await master.send('CLUSTER', 'MYID')]
    await until(() => replica.send('CLUSTER', 'REPLICATE', id).catch(() => false))
    await until(async () => (await replica.send('INFO', 'replication')).includes('master_link_status:up'))
    await until(() => hasConverged(members))
    return replica
  }
  return { nodes, addReplica, config: { cluster: [nodes[0].url] } }
}

/**
 * Starts a TCP proxy to Redis, so that a test can cut off one node. While it is cut, bytes are held back, as they are
 * when a network drops packets.
 */
export async function startLink(t, redis) {
  const sockets = new Set()
  let waiting
  const inOrder = (step) => (waiting ? waiting.push(step) : step())
  const server = createServer((near) => {
    const far = connect(redis.port, '127.0.0.1')
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from.setNoDelay())
      from.on('data', (bytes) => inOrder(() => to.write(bytes))).on('error', () => {})
      from.on('close', () => inOrder(() => sockets.delete(from) && to.end()))
    }
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => {
    server.close()
    for (const socket of sockets) socket.destroy()
  })
  return {
    url: Object.assign(new URL(redis.url), { port: server.address().port }).href,
    cut() {
      waiting ??= []
    },
    /** Delivers everything that was sent during the cut, however late it is. */
    mend() {
      for (const step of waiting ?? []) step()
      waiting = undefined
    },
  }
}

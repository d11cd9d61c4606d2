// Writes ../fixtures/layout-N, for the version N that it is given. It never overwrites one.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { gzipSync } from 'node:zlib'
import { Connection } from '#lib/store/redis/connection.js'
import { createFolder } from '../../support/command.js'
import { startRedis } from '../../support/redis.js'
import { withScope } from '../../support/scope.js'
import { keyvOn, PURGES, REQUESTS, startProxyAtThatTime } from './layouts.js'

const version = process.argv[2]
if (!/^\d+$/.test(version)) throw new Error('Give the number of the version.')
const folder = new URL(`../fixtures/layout-${version}/`, import.meta.url)
mkdirSync(folder)
const write = (name, bytes) => writeFileSync(new URL(name, folder), bytes)
const writeJson = (name, value) => write(name, `${JSON.stringify(value, null, 2)}\n`)

async function fill(scope, settings) {
  const proxy = await startProxyAtThatTime(scope, settings)
  for (const request of Object.values(REQUESTS).flat()) await Promise.all([proxy.next('store'), proxy.get(...request)])
  await proxy.cache.backing.flush()
  for (const purge of PURGES) await proxy.purge(purge)
  await proxy.close()
}

/** The commands that would make every key again, with bytes as latin1 text. */
async function commandsFor(scope, redis) {
  const connection = new Connection(async () => ({ url: redis.url }), 10_000)
  scope.teardown(() => connection.close())
  const read = async (...command) => (await connection.send('', command)).flat(3).map((part) => part.toString('latin1'))
  const commands = []
  for (const key of await redis.keys()) {
    const type = await redis.send('TYPE', key)
    if (type === 'hash') commands.push(['HSET', key, ...(await read('HGETALL', key))])
    if (type === 'zset')
      commands.push(['ZADD', key, ...(await read('ZREVRANGE', key, '0', '-1', 'WITHSCORES')).reverse()])
    if (type === 'stream') commands.push(['XADD', key, ...(await read('XRANGE', key, '-', '+'))])
  }
  return commands
}

await withScope(async (scope) => {
  const [path, redis, values] = [createFolder(scope), await startRedis(scope), new Map()]
  for (const settings of [{ disk: { path } }, { redis: redis.url }, { keyv: keyvOn(values) }])
    await fill(scope, settings)
  write('data.mdb.gz', gzipSync(readFileSync(join(path, `larder-${version}`, 'data.mdb'))))
  writeJson('redis.json', await commandsFor(scope, redis))
  writeJson('keyv.json', Object.fromEntries(values))
})

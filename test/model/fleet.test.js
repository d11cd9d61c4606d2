import t from 'tap'
import { startSettledRedis } from '../store/support/fleet.js'
import { createFolder } from '../support/command.js'
import { needsRedis } from '../support/redis.js'
import { checkModel } from './model.js'

/** Memory this small sends most requests to the tiers below. */
const onDisk = (t) => ({ maxEntries: 1, disk: { path: createFolder(t), size: '64MB' } })

t.jobs = 2

t.test('a node with a disk keeps its promises across restarts', async (t) => {
  t.ok((await checkModel(t, { caches: [onDisk(t)], runs: 40, restarts: true })).has('Larder; hit'))
})

t.test('two nodes with every tier keep them too', { ...needsRedis }, async (t) => {
  const redis = { url: (await startSettledRedis(t)).url, timeout: '5s' }
  const caches = [
    { ...onDisk(t), redis },
    { ...onDisk(t), redis, maxEntries: 100 },
  ]
  t.ok((await checkModel(t, { caches, runs: 50, restarts: true })).has('Larder; hit'))
})

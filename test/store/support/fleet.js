import { scenario } from '../../support/scenario.js'
import { until } from '../../support/waiting.js'

/** A proxy in this process on that Redis, given as a URL or as the setting. `shared` is an earlier node. */
export async function startNode(t, redis, shared, settings = {}) {
  // A test machine may be busy, and a late answer is a miss.
  const patient = { timeout: '2s', ...(typeof redis === 'string' ? { url: redis } : redis) }
  const node = await scenario(t, { caches: { default: { redis: patient, ...settings } } }, shared)
  const cache = node.engine.caches.get('default')
  await cache.ready()
  const isConnected = () => cache.usage().redis.available
  return {
    ...node,
    cache,
    isConnected,
    connected: () => until(isConnected),
    text: async (path, headers) => (await node.get(path, headers)).text,
    /** Gets a path, and waits until the lower tiers have it. */
    async fill(path) {
      const { text } = await node.get(path)
      await cache.backing.flush()
      return text
    },
  }
}

/** Nodes with one origin and one clock. */
export async function startFleet(t, ...redises) {
  const nodes = []
  for (const redis of redises) nodes.push(await startNode(t, redis, nodes[0]))
  return nodes
}

/** Resolves once a purge on `a` is final, `b` sees it, and the two share an entry again. */
export function actAsOne(a, b) {
  return until(async () => {
    await b.fill('/probe')
    if (
      !(await a.purge({ url: '/probe' }).then(
        () => true,
        () => false,
      ))
    )
      return false
    const { count } = a.origin
    return (await a.fill('/probe')) === (await b.text('/probe')) && a.origin.count === count + 1
  })
}

import type { CacheConfig, Config } from './config.js'

const MASK = '***'

/** The resolved config as plain JSON, safe to print. A function is `"[function]"`, and no limit is `null`. */
export function describeConfig(config: Config): Record<string, unknown> {
  const { admin, caches } = config
  const masked = {
    ...config,
    admin: admin && { ...admin, token: admin.token && MASK },
    caches: Object.fromEntries(Object.entries(caches).map(([name, cache]) => [name, describeCache(cache)])),
  }
  return JSON.parse(JSON.stringify(masked, (_key, value) => (typeof value === 'function' ? '[function]' : value)))
}

function describeCache({ redis, keyv, ...cache }: CacheConfig): object {
  return {
    ...cache,
    keyv: keyv && '[Keyv]',
    redis: redis && {
      ...redis,
      url: redis.url && maskUrl(redis.url),
      cluster: redis.cluster?.map(maskUrl),
      sentinel: redis.sentinel && { ...redis.sentinel, nodes: redis.sentinel.nodes.map(maskUrl) },
    },
  }
}

/** A user name that stands alone is masked too: redis-cli reads it as the password. */
export function maskUrl(text: string): string {
  const url = new URL(text)
  if (url.password) url.password = MASK
  else if (url.username) url.username = MASK
  return url.href
}

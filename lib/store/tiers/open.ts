import type { CacheConfig } from '../../config/config.js'
import { ignore } from '../../util/time-limit.js'
import type { Backing } from '../backing.js'
import { DiskStore } from '../disk/disk-store.js'
import { KeyvBackend } from '../keyv/keyv-backend.js'
import { KeyvLog } from '../keyv/keyv-log.js'
import { Fleet, type Member } from '../redis/fleet.js'
import { Leases } from '../redis/leases.js'
import { RedisBackend } from '../redis/redis-backend.js'
import { RedisServer } from '../redis/redis-server.js'
import type { StorageBackend } from './backend.js'
import { Health, type Reporter } from './health.js'
import { Journal, type Ledger } from './journal.js'
import { LowerTiers } from './lower-tiers.js'
import type { StoredLog } from './stored-log.js'
import { Tier } from './tier.js'

export interface TierHost extends Reporter, Member {
  now(): number
}

/** For disk and Keyv. Redis has a setting. */
const READ_DEADLINE_MS = 1000
const LOG_DEADLINE_MS = 5000

/** The tiers that the config names, if any. They open in the background. */
export function openTiers(cache: string, config: CacheConfig, host: TierHost): Backing | undefined {
  if (!config.disk && !config.redis && !config.keyv) return undefined
  const { now } = host
  const ledgers = new Map<string, Ledger>()
  const openings: Promise<unknown>[] = []
  const closers: (() => unknown)[] = []
  let used = false
  // Until the cache is used it holds nothing, and a request that waits for the tiers must not be taken for purged.
  const follower = { ...host, startOver: () => used && host.startOver() }

  function healthOf(name: string): Health {
    const health = new Health(`The ${name} tier of cache "${cache}"`, host)
    closers.push(() => health.close())
    return health
  }

  function joinFleet(redis: NonNullable<CacheConfig['redis']>) {
    const health = healthOf('redis')
    const server = new RedisServer(redis, cache)
    const ledger = new Fleet({ server, member: follower, health })
    const connection = server.connection()
    const backend = new RedisBackend(connection, server.prefix)
    ledgers.set('redis', ledger)
    openings.push(ledger.join(), connection.open())
    closers.push(() => server.close())
    return {
      ledger,
      tier: new Tier({ name: 'redis', backend, ledger, health, readDeadline: redis.timeout, now }),
      leases: new Leases({ connection, prefix: server.prefix, ledger, health, deadline: redis.timeout }),
    }
  }
  const fleet = config.redis && joinFleet(config.redis)

  /** In a fleet, the fleet's log judges every tier: it alone has the purges made while this node was away. */
  function ownTier(name: string, backend: StorageBackend, stored: StoredLog & { forget(): Promise<void> }): Tier {
    const health = healthOf(name)
    const ledger = fleet?.ledger ?? new Journal({ stored, follower, health, deadline: LOG_DEADLINE_MS })
    if (!fleet) ledgers.set(name, ledger)
    // A log that is no longer written must not vouch for its entries if the node ever leaves the fleet.
    openings.push(fleet ? health.attempt('write', LOG_DEADLINE_MS, () => stored.forget()) : ledger.refresh())
    return new Tier({ name, backend, ledger, health, readDeadline: READ_DEADLINE_MS, now })
  }

  const tiers: Tier[] = []
  if (config.disk) {
    const disk = new DiskStore(config.disk, host)
    tiers.push(ownTier('disk', disk, disk))
    closers.push(() => disk.close())
  }
  if (fleet) tiers.push(fleet.tier)
  if (config.keyv) {
    const prefix = `larder:${encodeURIComponent(cache)}:`
    tiers.push(ownTier('keyv', new KeyvBackend(config.keyv, prefix), new KeyvLog(config.keyv, prefix)))
  }

  return new LowerTiers({
    tiers,
    ledgers,
    fleet,
    opened: Promise.all(openings.map((opening) => opening.catch(ignore))),
    onUse: () => {
      used = true
    },
    disconnect: () => Promise.all(closers.map((close) => close())),
  })
}

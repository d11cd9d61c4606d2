// The fleet's purge log and its list of connected nodes, kept in Redis and updated by one Lua script.
import { randomUUID } from 'node:crypto'
import { type Exchange, LOG_LIMITS, type LogPage, RECORDS_IN_A_PAGE, type StoredLog } from '../tiers/stored-log.js'
import type { Connection } from './connection.js'

/** How long a node trusts its entries after its last exchange with Redis. */
export const TRUST_MS = 3000
/**
 * How long purges wait for a node after its last exchange. The margin allows for clocks that run at different rates.
 */
export const MEMBERSHIP_MS = TRUST_MS + 250
/** The version of the layout in Redis, which docs/storage.md describes. */
const VERSION = 1

/**
 * This script renews a node's membership, records how far it has read, appends its records and returns the next page.
 * It runs atomically, so if a node joins during a purge, either the purge waits for the node, or the node reads the
 * purge before it trusts any entry.
 *
 * The records are in a sorted set, where a repeated purge only moves to the end. A stream would not free the space of
 * deleted records.
 */
const EXCHANGE = `
local state, log, notify = KEYS[1], KEYS[2], KEYS[3]
local node, seen_epoch, seen, new_epoch, waiting = 'node:' .. ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4], ARGV[5] == '1'
local applied = tonumber(ARGV[6])
local function whole(number) return string.format('%d', number) end
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local info = redis.pcall('INFO', 'server')
local server = type(info) == 'string' and string.match(info, 'run_id:(%x+)') or ''

-- The delete comes first, because a Redis that is out of memory lets a script finish once it has written.
local joining = redis.call('HDEL', state, node) == 0
local stored = redis.call('HMGET', state, 'version', 'epoch', 'server', 'head', 'horizon', 'bytes', 'began')
if stored[1] and stored[1] ~= '${VERSION}' then return redis.error_reply('ERR the purge log is of a later version') end
local epoch, head, horizon, bytes = stored[2], tonumber(stored[4]), tonumber(stored[5]), tonumber(stored[6])
local began = tonumber(stored[7])

-- A restart or a failover may have lost the last records without a trace, so it starts a new epoch.
local last = tonumber(redis.call('ZRANGE', log, -1, -1, 'WITHSCORES')[2]) or 0
if not epoch or stored[3] ~= server or last ~= head or (epoch == seen_epoch and seen > head) then
  epoch, head, horizon, bytes, began = new_epoch, 0, 0, 0, now
  redis.call('DEL', state, log)
end
if epoch ~= seen_epoch then seen, applied = -1, -1 end
redis.call('HSET', state, node, whole(now + ${MEMBERSHIP_MS}) .. ' ' .. whole(applied))

for at = 7, #ARGV do
  head = head + 1
  bytes = bytes + redis.call('ZADD', log, whole(head), ARGV[at]) * #ARGV[at]
end
if #ARGV > 6 then
  for left = redis.call('ZCARD', log), 2, -1 do
    if left <= ${LOG_LIMITS.records} and bytes <= ${LOG_LIMITS.bytes} then break end
    local oldest = redis.call('ZPOPMIN', log)
    bytes, horizon = bytes - #oldest[1], tonumber(oldest[2])
  end
  redis.call('XADD', notify, 'MAXLEN', 1, '*', 'head', whole(head))
end
redis.call('HSET', state, 'version', ${VERSION}, 'epoch', epoch, 'server', server, 'head', whole(head),
  'horizon', whole(horizon), 'bytes', whole(bytes), 'began', whole(began))

local settled = -1
if waiting or joining then
  settled = head
  local fields = redis.call('HGETALL', state)
  for at = 1, #fields, 2 do
    if string.sub(fields[at], 1, 5) == 'node:' and fields[at] ~= node then
      local ends, position = string.match(fields[at + 1], '(%S+) (%S+)')
      if tonumber(ends) <= now then redis.call('HDEL', state, fields[at])
      else settled = math.min(settled, tonumber(position)) end
    end
  end
  -- Nodes of the previous epoch are not on the list, and may trust their entries until their membership ends.
  if now < began + ${MEMBERSHIP_MS} then settled = -1 end
end
local records = redis.call('ZRANGEBYSCORE', log, '(' .. whole(seen), '+inf', 'WITHSCORES', 'LIMIT', 0, ${RECORDS_IN_A_PAGE})
return { epoch, horizon, head, settled, records }`

type Reply = [epoch: Buffer, horizon: number, head: number, settled: number, records: Buffer[]]

/** One node's access to the log and the list. Their keys share a hash tag, so a Cluster keeps them in one slot. */
export class RedisLog implements StoredLog {
  /** The key of a stream that gets an item with each purge. Nodes block on it to hear of purges at once. */
  readonly notifyKey: string
  /** The number of this node's purges that are waiting for other nodes. At 0, the script skips computing `settled`. */
  waiting = 0
  /** The position that every other node had applied at the last exchange, or -1 if that is not known. */
  settled = { epoch: '', position: -1 }
  /** When the last successful exchange began, by the monotonic clock and by the wall clock. */
  lastExchangeAt = { monotonic: 0, wall: 0 }
  readonly #connection: Connection
  readonly #keys: [string, string, string]
  readonly #node = randomUUID()

  constructor(connection: Connection, prefix: string) {
    this.#connection = connection
    const tagged = `${prefix}{purges}:`
    this.notifyKey = `${tagged}bell`
    this.#keys = [`${tagged}state`, `${tagged}log`, this.notifyKey]
  }

  async exchange({ seen, applied, append }: Exchange): Promise<LogPage> {
    const startedAt = { monotonic: performance.now(), wall: Date.now() }
    const values = [this.#node, seen?.epoch ?? '', seen?.position ?? 0, randomUUID(), this.waiting > 0 ? 1 : 0]
    const reply = await this.#connection.run(EXCHANGE, this.#keys, [...values, applied, ...append])
    const [name, horizon, head, settled, flat] = reply as Reply
    const epoch = String(name)
    const records: LogPage['records'] = []
    for (let at = 0; at < flat.length; at += 2) records.push([Number(String(flat[at + 1])), String(flat[at])])
    this.settled = { epoch, position: settled }
    this.lastExchangeAt = startedAt
    return { epoch, horizon, head, upTo: records[RECORDS_IN_A_PAGE - 1]?.[0] ?? head, records }
  }

  /** Takes this node off the list, so that no purge waits for it. */
  async leave(): Promise<void> {
    await this.#connection.send(this.#keys[0], ['HDEL', this.#keys[0], `node:${this.#node}`])
  }
}

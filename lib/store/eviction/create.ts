// Makes the eviction policy that a cache's config names.
import type { Rows } from '../rows.js'
import { Fifo } from './fifo.js'
import { Lfu } from './lfu.js'
import { Lru } from './lru.js'
import type { Capacity, EvictionPolicy } from './policy.js'
import { S3Fifo } from './s3-fifo.js'

export type EvictionName = 's3-fifo' | 'lru' | 'lfu' | 'fifo'

export function createEvictionPolicy(name: EvictionName, rows: Rows, capacity: Capacity): EvictionPolicy {
  switch (name) {
    case 's3-fifo':
      return new S3Fifo(rows, capacity)
    case 'lru':
      return new Lru(rows)
    case 'lfu':
      return new Lfu(rows)
    case 'fifo':
      return new Fifo(rows)
  }
}

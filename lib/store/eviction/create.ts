import { Fifo } from './fifo.js'
import { Lfu } from './lfu.js'
import { Lru } from './lru.js'
import type { Capacity, Evictable, EvictionPolicy } from './policy.js'
import { S3Fifo } from './s3-fifo.js'

export type EvictionName = 's3-fifo' | 'lru' | 'lfu' | 'fifo'

export function createEvictionPolicy<T extends Evictable>(name: EvictionName, capacity: Capacity): EvictionPolicy<T> {
  switch (name) {
    case 's3-fifo':
      return new S3Fifo<T>(capacity)
    case 'lru':
      return new Lru<T>()
    case 'lfu':
      return new Lfu<T>()
    case 'fifo':
      return new Fifo<T>()
  }
}

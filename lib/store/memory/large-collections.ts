import { hashOf } from '../hash.js'

// V8 rebuilds a Map or a Set in one step as it grows or shrinks, which for a million items takes hundreds of
// milliseconds. These keep their first items in one plain collection, and spread the rest over many small ones.

const FIRST_ITEMS = 32_768
const SHARD_BITS = 8
const SERIALS_IN_A_CHUNK = 16_384

export class LargeMap<Value extends object> {
  readonly #first = new Map<string, Value>()
  #shards: Map<string, Value>[] | undefined

  get(key: string): Value | undefined {
    return this.#first.get(key) ?? this.#shardOf(key)?.get(key)
  }

  set(key: string, value: Value): void {
    if (this.#first.size >= FIRST_ITEMS) this.#shards ??= Array.from({ length: 2 ** SHARD_BITS }, () => new Map())
    const shard = this.#first.has(key) ? undefined : this.#shardOf(key)
    if (shard && (this.#first.size >= FIRST_ITEMS || shard.has(key))) shard.set(key, value)
    else this.#first.set(key, value)
  }

  delete(key: string): void {
    if (!this.#first.delete(key)) this.#shardOf(key)?.delete(key)
  }

  #shardOf(key: string): Map<string, Value> | undefined {
    return this.#shards?.[hashOf(key) >>> (32 - SHARD_BITS)]
  }
}

/** An item's serial must not change while it is in the set. The set may change during a walk over it. */
export class LargeSet<Item extends { serial: number }> {
  readonly #first: Set<Item>
  #chunks: Map<number, Set<Item>> | undefined

  constructor(items: Item[]) {
    this.#first = new Set(items)
  }

  get isEmpty(): boolean {
    return this.#first.size === 0 && !this.#chunks?.size
  }

  add(item: Item): void {
    if (this.#first.size < FIRST_ITEMS) {
      this.#first.add(item)
      return
    }
    const number = Math.floor(item.serial / SERIALS_IN_A_CHUNK)
    this.#chunks ??= new Map()
    this.#chunks.set(number, (this.#chunks.get(number) ?? new Set<Item>()).add(item))
  }

  delete(item: Item): void {
    this.#first.delete(item)
    const number = Math.floor(item.serial / SERIALS_IN_A_CHUNK)
    const chunk = this.#chunks?.get(number)
    if (chunk?.delete(item) && chunk.size === 0) this.#chunks?.delete(number)
  }

  *[Symbol.iterator](): Generator<Item> {
    yield* this.#first
    for (const chunk of this.#chunks?.values() ?? []) yield* chunk
  }
}

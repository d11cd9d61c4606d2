import type { KeyvLike } from '../../config/schema-cache.js'
import { atMost } from '../../util/time-limit.js'
import { MOST_VARIANTS } from '../entry.js'
import { decodeEnds } from '../format/ends-format.js'
import {
  type Address,
  digestOf,
  type EncodedEntry,
  type StorageBackend,
  type StoredVariants,
} from '../tiers/backend.js'

const LONGEST_TURN_MS = 5000

/** A `ttl` of 0 is for ever. Keyv reports a failed write by returning false. */
export async function setOrThrow(keyv: KeyvLike, key: string, value: string, ttl: number): Promise<void> {
  if ((await keyv.set(key, value, ttl)) === false) throw new Error('Keyv could not store a value')
}

/** Entries in any Keyv instance. Values are strings, which every adapter and serializer can hold. */
export class KeyvBackend implements StorageBackend {
  readonly #keyv: KeyvLike
  readonly #prefix: string
  /** The last change to each key that has one under way. */
  readonly #turns = new Map<string, Promise<void>>()

  constructor(keyv: KeyvLike, prefix: string) {
    this.#keyv = keyv
    this.#prefix = prefix
  }

  async get(address: Address): Promise<StoredVariants> {
    const ends = await this.#ends(address)
    const value = address.variant in ends ? await this.#keyv.get(this.#entryKey(address)) : undefined
    return { ends, bytes: typeof value === 'string' ? Buffer.from(value, 'base64') : undefined }
  }

  put(encoded: EncodedEntry, now: number): Promise<void> {
    return this.#inTurn(encoded, () => this.#store(encoded, encoded.bytes.toString('base64'), encoded.endsAt, now))
  }

  /** Keyv can change an expiry only by storing the value again. */
  prolong(address: Address, endsAt: number, now: number): Promise<void> {
    return this.#inTurn(address, async () => {
      const value = await this.#keyv.get(this.#entryKey(address))
      if (typeof value === 'string') await this.#store(address, value, endsAt, now)
    })
  }

  remove(address: Address, now: number): Promise<void> {
    return this.#inTurn(address, () => this.#list(address, now, now))
  }

  async #store(address: Address, value: string, endsAt: number, now: number): Promise<void> {
    await setOrThrow(this.#keyv, this.#entryKey(address), value, Math.max(1, Math.ceil(endsAt - now)))
    await this.#list(address, endsAt, now)
  }

  /** Gives the variant its end in the key's list, and deletes the variants that have ended or have no room. */
  async #list({ key, variant }: Address, endsAt: number, now: number): Promise<void> {
    const others = Object.entries(await this.#ends({ key })).filter(([name]) => name !== variant)
    const all: [string, number][] = [[variant, endsAt], ...others.sort((a, b) => b[1] - a[1])]
    const kept = all.filter(([, end]) => end > now).slice(0, MOST_VARIANTS)
    for (const each of all) if (!kept.includes(each)) await this.#keyv.delete(this.#entryKey({ key, variant: each[0] }))
    const ttl = Math.ceil(Math.max(...kept.map(([, end]) => end)) - now)
    if (kept.length === 0) await this.#keyv.delete(this.#listKey(key))
    else await setOrThrow(this.#keyv, this.#listKey(key), JSON.stringify(Object.fromEntries(kept)), ttl)
  }

  async #ends({ key }: { key: string }): Promise<Record<string, number>> {
    return decodeEnds(await this.#keyv.get(this.#listKey(key)))
  }

  #inTurn({ key }: Address, change: () => Promise<void>): Promise<void> {
    const changed = (this.#turns.get(key) ?? Promise.resolve()).then(change)
    const turn = atMost(LONGEST_TURN_MS, changed).then(() => {
      if (this.#turns.get(key) === turn) this.#turns.delete(key)
    })
    this.#turns.set(key, turn)
    return changed
  }

  #listKey(key: string): string {
    return `${this.#prefix}variants:${key}`
  }

  #entryKey({ key, variant }: Address): string {
    return `${this.#prefix}entry:${digestOf(key + variant)}`
  }
}

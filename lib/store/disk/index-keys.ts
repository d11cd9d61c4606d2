import { locatorOf, locatorPrefix, type Purgeable, type Selector } from '../../policy/purge.js'
import { digestOf } from '../tiers/backend.js'

// The keys of the disk's one index. Each is a letter for its kind, what is looked up, and the serial of an entry.

const NUMBER_BYTES = 6
const LONGEST_LOCATOR = 400
const END = Buffer.of(0)

export const BY_END = Buffer.from('e')
export const BY_USE = Buffer.from('o')

function number(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(NUMBER_BYTES)
  bytes.writeUIntBE(Math.max(0, value), 0, NUMBER_BYTES)
  return bytes
}

const byLocator = (locator: string) => Buffer.from(`u${locator}`).subarray(0, LONGEST_LOCATOR)
const byUrl = (target: string) => Buffer.concat([byLocator(locatorOf(target)), END])
const byTag = (tag: string) => Buffer.from(`t${digestOf(tag).slice(0, 16)}`)

export const orderedKey = (order: Buffer, value: number, serial: number): Buffer =>
  Buffer.concat([order, number(value), number(serial)])

export function purgeKeys({ target, tags }: Purgeable, serial: number): Buffer[] {
  return [byUrl(target), ...tags.map(byTag)].map((start) => Buffer.concat([start, number(serial)]))
}

/** What the key of every entry that the selector may match starts with. */
export function startFor(selector: Selector): Buffer {
  if (selector.kind === 'tag') return byTag(selector.tag)
  return selector.kind === 'url' ? byUrl(selector.target) : byLocator(locatorPrefix(selector))
}

export const serialIn = (key: Buffer): number => key.readUIntBE(key.length - NUMBER_BYTES, NUMBER_BYTES)
export const orderIn = (key: Buffer): number => key.readUIntBE(1, NUMBER_BYTES)

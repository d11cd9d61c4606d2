// Builds and reads the keys of the disk tier's index, which finds entries by URL, tag, expiry and last use.
import { locatorOf, locatorPrefix, type Purgeable, type Selector } from '../../policy/purge.js'
import { digestOf } from '../tiers/backend.js'

// A key has three parts: a letter for its kind, the value that is looked up, and the serial number of an entry.

const NUMBER_BYTES = 6
const MAX_LOCATOR_BYTES = 400
const TERMINATOR = Buffer.of(0)

export const BY_EXPIRY = Buffer.from('e')
export const BY_USE = Buffer.from('o')

function number(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(NUMBER_BYTES)
  bytes.writeUIntBE(Math.max(0, value), 0, NUMBER_BYTES)
  return bytes
}

const byLocator = (locator: string) => Buffer.from(`u${locator}`).subarray(0, MAX_LOCATOR_BYTES)
const byUrl = (target: string) => Buffer.concat([byLocator(locatorOf(target)), TERMINATOR])
const byTag = (tag: string) => Buffer.from(`t${digestOf(tag).slice(0, 16)}`)

export const orderedKey = (order: Buffer, value: number, serial: number): Buffer =>
  Buffer.concat([order, number(value), number(serial)])

export function purgeKeys({ target, tags }: Purgeable, serial: number): Buffer[] {
  return [byUrl(target), ...tags.map(byTag)].map((start) => Buffer.concat([start, number(serial)]))
}

/** Returns the prefix that the index keys of all the entries that the selector may match have in common. */
export function prefixFor(selector: Selector): Buffer {
  if (selector.kind === 'tag') return byTag(selector.tag)
  return selector.kind === 'url' ? byUrl(selector.target) : byLocator(locatorPrefix(selector))
}

export const serialIn = (key: Buffer): number => key.readUIntBE(key.length - NUMBER_BYTES, NUMBER_BYTES)
export const orderIn = (key: Buffer): number => key.readUIntBE(1, NUMBER_BYTES)

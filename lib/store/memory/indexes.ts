import sortedBtree from 'sorted-btree'
import { locatorPrefix, type Selector } from '../../policy/purge.js'
import { shortened } from '../../util/shortened.js'
import { LargeMap, LargeSet } from './large-collections.js'
import type { Slot } from './slot.js'

const BTree = sortedBtree.default

/** A point in the order of URLs. */
export interface Place {
  host: string
  locator: string
  serial: number
}

const compareText = (a: string, b: string) => (a === b ? 0 : a < b ? -1 : 1)
const byUrl = (a: Place, b: Place) =>
  compareText(a.host, b.host) || compareText(a.locator, b.locator) || a.serial - b.serial
const byEnd = (a: Slot, b: Slot) => a.sweepAt - b.sweepAt || a.serial - b.serial

/** Finds slots by URL, by tag and by the time they end, at a cost that follows what is found and not what is held. */
export class Indexes {
  readonly #urls = new BTree<Place, undefined>(undefined, byUrl)
  readonly #ends = new BTree<Slot, undefined>(undefined, byEnd)
  /** Most tags name one entry, and a set costs far more than a reference. */
  readonly #tags = new LargeMap<Slot | LargeSet<Slot>>()

  add(slot: Slot): void {
    slot.sweepAt = slot.endsAt
    this.#urls.set(slot, undefined)
    this.#ends.set(slot, undefined)
    for (const tag of slot.entry.tags.map(shortened)) {
      const tagged = this.#tags.get(tag)
      if (tagged instanceof LargeSet) tagged.add(slot)
      else this.#tags.set(tag, tagged === undefined ? slot : new LargeSet([tagged, slot]))
    }
  }

  delete(slot: Slot): void {
    this.#urls.delete(slot)
    this.#ends.delete(slot)
    for (const tag of slot.entry.tags.map(shortened)) {
      const tagged = this.#tags.get(tag)
      if (tagged instanceof LargeSet) tagged.delete(slot)
      if (!(tagged instanceof LargeSet) || tagged.isEmpty) this.#tags.delete(tag)
    }
  }

  /** The slot that was due to end first, when it was filed. */
  get nextToEnd(): Slot | undefined {
    return this.#ends.minKey()
  }

  /** Files a slot under the later end that its use has earned it. */
  postpone(slot: Slot): void {
    this.#ends.delete(slot)
    slot.sweepAt = slot.endsAt
    this.#ends.set(slot, undefined)
  }

  /**
   * Every slot that the selector may match; `undefined` marks a step that found none.
   * The indexes may change between steps. Except for a tag, slots come in URL order, from `after` on.
   */
  *candidates(selector: Selector, after?: Place): Generator<Slot | undefined> {
    if (selector.kind === 'tag') {
      const tagged = this.#tags.get(shortened(selector.tag))
      yield* tagged instanceof LargeSet ? tagged : [tagged]
      return
    }
    const prefix = locatorPrefix(selector)
    const onlyHost = selector.kind === 'all' ? undefined : selector.host
    const inRange = (locator: string) => (selector.kind === 'url' ? locator === prefix : locator.startsWith(prefix))
    let place = after ?? { host: onlyHost ?? '', locator: prefix, serial: 0 }
    for (;;) {
      const slot = this.#urls.nextHigherKey(place) as Slot | undefined
      if (slot === undefined || (onlyHost !== undefined && slot.host !== onlyHost)) return
      if (inRange(slot.locator)) {
        place = { host: slot.host, locator: slot.locator, serial: slot.serial }
        yield slot
      } else {
        // Skip to where the range starts on this host or, once past it, on the next.
        place = { host: slot.locator < prefix ? slot.host : `${slot.host}\0`, locator: prefix, serial: 0 }
        yield undefined
      }
    }
  }
}

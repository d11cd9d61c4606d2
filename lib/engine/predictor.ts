import type { Lookup } from '../policy/plan.js'
import { RecentMap } from '../store/recent-map.js'

const REMEMBERED_FOR = 120_000
const MEMORY = 8 * 1024 * 1024

/** What a signed-in request was told says nothing of what an anonymous one would be. */
const nameOf = ({ credentials, rule, key }: Lookup) => `${credentials} ${rule.fingerprint} ${key}`

/** Remembers keys whose last answer could not be shared, so that requests for them do not wait for each other. */
export class Predictor {
  readonly #until = new RecentMap<number>(MEMORY)

  expectsUnshareable(lookup: Lookup, now: number): boolean {
    return now < (this.#until.get(nameOf(lookup)) ?? 0)
  }

  noteUnshareable(lookup: Lookup, now: number): void {
    this.#until.set(nameOf(lookup), now + REMEMBERED_FOR)
  }

  noteShareable(lookup: Lookup): void {
    this.#until.delete(nameOf(lookup))
  }
}

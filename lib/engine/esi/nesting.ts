// Limits the depth, number and size of a page's includes, and detects cycles.
import { canonicalTarget } from '../../http/target.js'

const DEEPEST = 5
const MOST_INCLUDES = 256
const MOST_BYTES = 64 * 1024 * 1024

/** The position of an include within a page, and what is left of the whole page's limits. */
export class Nesting {
  /** The page's target, then those of the includes that lead here. */
  readonly #targets: readonly string[]
  readonly #left: { includes: number; bytes: number }

  private constructor(targets: readonly string[], left: { includes: number; bytes: number }) {
    this.#targets = targets
    this.#left = left
  }

  static ofPage(target: string): Nesting {
    return new Nesting([canonicalTarget(target)], { includes: MOST_INCLUDES, bytes: MOST_BYTES })
  }

  /** Counts one include; false once the page has had its share. */
  takeInclude(): boolean {
    return --this.#left.includes >= 0
  }

  /** Counts bytes of a fragment; false if the page has no room for them. */
  takeBytes(bytes: number): boolean {
    if (bytes > this.#left.bytes) return false
    this.#left.bytes -= bytes
    return true
  }

  /** The nesting inside an include of `target`; `undefined` if that would be a cycle, or too deep. */
  enter(target: string): Nesting | undefined {
    const canonical = canonicalTarget(target)
    if (this.#targets.length > DEEPEST || this.#targets.includes(canonical)) return undefined
    return new Nesting([...this.#targets, canonical], this.#left)
  }
}

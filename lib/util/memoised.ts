// Remembers the results of a pure function of text, for values that many requests have in common.
import { interned, ownText } from './own-copy.js'

const LONGEST_TEXT = 256

type Defined = NonNullable<unknown>

/** It remembers up to `most` results, and then starts again. Results are shared, so they must never change. */
export function memoised<Result extends Defined>(compute: (text: string) => Result, most = 1024, copy = ownText) {
  const results = new Map<string, Result>()
  return (text: string): Result => {
    const known = results.get(text)
    if (known !== undefined) return known
    if (text.length > LONGEST_TEXT) return compute(text)
    if (results.size >= most) results.clear()
    // The text may be a slice of a whole request head, which neither the key nor the result should keep alive.
    const key = copy(text)
    const result = compute(key)
    results.set(key, result)
    return result
  }
}

/** The same for a function of header names. Those are interned, so an interned key is found by its address alone. */
export function memoisedByName<Result extends Defined>(compute: (name: string) => Result) {
  return memoised(compute, 1024, interned)
}

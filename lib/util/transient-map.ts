/**
 * A long-lived map of what is under way. Each table that a `Map` outgrows keeps its items, and the next table, alive
 * until V8 collects the whole heap: every request that passed through would be copied to the old generation.
 * Here that befalls only the key and an emptied box, so a key must be small, or long-lived anyway.
 */
export class TransientMap<Key, Value> {
  readonly #boxes = new Map<Key, { value: Value | undefined }>()

  get size(): number {
    return this.#boxes.size
  }

  get(key: Key): Value | undefined {
    return this.#boxes.get(key)?.value
  }

  set(key: Key, value: Value): void {
    const box = this.#boxes.get(key)
    if (box) box.value = value
    else this.#boxes.set(key, { value })
  }

  delete(key: Key): void {
    const box = this.#boxes.get(key)
    if (box) box.value = undefined
    this.#boxes.delete(key)
  }

  clear(): void {
    this.#boxes.clear()
  }

  values(): Value[] {
    return Array.from(this.#boxes.values(), ({ value }) => value as Value)
  }
}

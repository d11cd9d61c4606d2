// A map for short-lived values that does not keep them alive after they are deleted.

/**
 * In V8, a table that a `Map` has outgrown keeps its items, and the next table, alive until a full collection. In a
 * long-lived map of work under way, every request would therefore be copied to the old generation. Here each value is
 * in a box that `delete` empties. Only the box and the key survive, so a key must be small, or long-lived anyway.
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

import { createEvictionPolicy } from '#lib/store/eviction/create.js'
import { hashOf } from '#lib/store/hash.js'
import { Rows } from '#lib/store/rows.js'

/** An eviction policy that takes and gives objects, each of which stands for a row. `item` makes one. */
export function policyOfItems(name, capacity) {
  const rows = new Rows()
  const policy = createEvictionPolicy(name, rows, capacity)
  const items = []
  function item(key, size = 1) {
    const id = rows.add()
    rows.setHash(id, hashOf(key))
    rows.setSize(id, size)
    items[id] = { id, key, read: (column) => rows[column](id) }
    return items[id]
  }
  return {
    item,
    add: ({ id }) => policy.add(id),
    touch: ({ id }) => policy.touch(id),
    resize: ({ id }, size) => policy.resize(id, size),
    remove: ({ id }) => policy.remove(id),
    evict: () => items[policy.evict()],
    setCapacity: (next) => policy.setCapacity(next),
  }
}

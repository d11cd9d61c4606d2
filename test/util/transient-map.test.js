import { deepStrictEqual } from 'node:assert'
import fc from 'fast-check'
import t from 'tap'
import { TransientMap } from '#lib/util/transient-map.js'
import { fuzzing } from '../support/fuzz.js'

const KEYS = ['a', 'b', 'c']
const step = fc.tuple(fc.constantFrom('set', 'set', 'delete', 'clear'), fc.constantFrom(...KEYS), fc.nat())
const contents = (map) => ({ size: map.size, values: [...map.values()], byKey: KEYS.map((key) => map.get(key)) })

t.test('a transient map holds what a Map would', async () => {
  const behavesAlike = fc.property(fc.array(step), (steps) => {
    const [map, model] = [new TransientMap(), new Map()]
    for (const [call, key, value] of steps) {
      map[call](key, value)
      model[call](key, value)
      deepStrictEqual(contents(map), contents(model))
    }
  })
  fc.assert(behavesAlike, fuzzing(200))
})

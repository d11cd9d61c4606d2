import { setImmediate as nextTurn } from 'node:timers/promises'
import t from 'tap'
import { Semaphore } from '#lib/util/semaphore.js'
import { barrier } from '../support/waiting.js'

t.test('jobs run a few at a time and in order, and one that fails frees its place', async (t) => {
  const semaphore = new Semaphore(2)
  const gates = Array.from({ length: 4 }, barrier)
  const started = []
  const results = Promise.allSettled(
    gates.map((gate, number) =>
      semaphore.run(async () => {
        started.push(number)
        await gate
        if (number === 0) throw new Error('failed')
        return number
      }),
    ),
  )
  await nextTurn()
  t.same(started, [0, 1])
  gates[0].open()
  await nextTurn()
  t.same(started, [0, 1, 2])
  for (const gate of gates) gate.open()
  t.same(
    (await results).map(({ value, reason }) => value ?? reason.message),
    ['failed', 1, 2, 3],
  )
  t.equal(await semaphore.run(async () => 'free again'), 'free again')
})

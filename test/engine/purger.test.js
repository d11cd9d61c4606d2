import t from 'tap'
import { resolveConfig } from '#lib/config/config.js'
import { EngineEvents } from '#lib/engine/services/events.js'
import { Purger } from '#lib/engine/services/purger.js'
import { Fields } from '#lib/http/fields.js'
import { RuleSet } from '#lib/policy/rule-set.js'

t.test('a write is answered, and the error reported, when its invalidation throws', async (t) => {
  const events = new EngineEvents()
  const errors = []
  events.on('error', ({ error }) => errors.push(error.message))
  const caches = new Map([['default', { purge: () => Promise.reject(new Error('broken')) }]])
  const purger = new Purger({ now: () => 0, caches, events }, new RuleSet(resolveConfig({})))

  const request = { method: 'POST', scheme: 'http', host: 'shop.test', target: '/cart' }
  await purger.invalidate(request, { status: 200, headers: new Fields([]) })
  t.same(errors, ['broken'])
})

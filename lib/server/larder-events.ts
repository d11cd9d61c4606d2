import type { EngineEventMap, EngineEvents } from '../engine/events.js'
import type { EntryEvent, LarderEvents, RequestEvent } from './larder-types.js'

type Feed<Event> = (events: EngineEvents, tell: (event: Event) => void) => unknown

/** Each public event, made from the engine's. Those hold headers and keys, and so cookies: only named facts are copied. */
export const FEEDS: { [Name in keyof LarderEvents]: Feed<LarderEvents[Name]> } = {
  hit: (events, tell) =>
    events.on('answer', (answer) => {
      const { forward, ttl = 0, tier = 'memory' } = answer.outcome
      if (forward === undefined) tell({ ...describeAnswer(answer), ttl, tier })
    }),
  miss: (events, tell) =>
    events.on('answer', (answer) => {
      const { forward, detail } = answer.outcome
      if (forward !== undefined) tell({ ...describeAnswer(answer), reason: detail ?? forward })
    }),
  store: (events, tell) => events.on('store', (event) => tell(describeEntry(event))),
  expire: (events, tell) => events.on('expire', (event) => tell(describeEntry(event))),
  evict: (events, tell) => events.on('evict', (event) => tell(describeEntry(event))),
  purge: (events, tell) =>
    events.on('purge', ({ request, purged, failures }) => tell({ request, purged, complete: failures.length === 0 })),
  error: (events, tell) => events.on('error', ({ error }) => tell(error)),
}

function describeAnswer({ request, rule, status }: EngineEventMap['answer']): RequestEvent {
  const { method, host, target } = request
  return { method, host, url: target, status, rule: rule.name, cache: rule.settings.cache }
}

function describeEntry({ cache, entry }: EngineEventMap['store']): EntryEvent {
  return { host: entry.host, url: entry.target, status: entry.status, cache, bytes: entry.body.length }
}

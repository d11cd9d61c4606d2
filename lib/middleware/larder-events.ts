// Turns the engine's events into the public events of `larder.on()`, and keeps track of their listeners.
import { LarderError } from '../config/error.js'
import type { EngineEventMap, EngineEvents } from '../engine/services/events.js'
import type { EntryEvent, LarderEvents, RequestEvent } from './larder-types.js'

type Listener<Event> = (event: Event) => unknown
type Unsubscribe = () => void
type EventSource<Event> = (events: EngineEvents, notify: Listener<Event>) => Unsubscribe

/**
 * Builds each public event from an engine event. Engine events hold headers and cache keys, which can contain cookies,
 * so only the fields named here are copied.
 */
const EVENT_SOURCES: { [Name in keyof LarderEvents]: EventSource<LarderEvents[Name]> } = {
  hit: (events, notify) =>
    events.on('answer', (answer) => {
      const { forward, ttl = 0, tier = 'memory' } = answer.outcome
      if (forward === undefined) notify({ ...describeAnswer(answer), ttl, tier })
    }),
  miss: (events, notify) =>
    events.on('answer', (answer) => {
      const { forward, detail } = answer.outcome
      if (forward !== undefined) notify({ ...describeAnswer(answer), reason: detail ?? forward })
    }),
  store: (events, notify) => events.on('store', (event) => notify(describeEntry(event))),
  expire: (events, notify) => events.on('expire', (event) => notify(describeEntry(event))),
  evict: (events, notify) => events.on('evict', (event) => notify(describeEntry(event))),
  purge: (events, notify) =>
    events.on('purge', ({ request, purged, failures }) => notify({ request, purged, complete: failures.length === 0 })),
  error: (events, notify) => events.on('error', ({ error }) => notify(error)),
}

/**
 * Holds the listeners of public events. Each one subscribes to the engine separately, so an event with no listeners
 * costs nothing.
 */
export class Subscriptions {
  readonly #events: EngineEvents
  readonly #byName = new Map(Object.keys(EVENT_SOURCES).map((name) => [name, new Map<unknown, Unsubscribe>()]))

  constructor(events: EngineEvents) {
    this.#events = events
  }

  add<Name extends keyof LarderEvents>(name: Name, listener: Listener<LarderEvents[Name]>): void {
    const listeners = this.#listenersOf(name)
    if (typeof listener !== 'function')
      throw new LarderError('usage', 'on() takes the name of an event and a function.')
    if (listeners.has(listener)) return
    // The engine reports a listener that throws, but it does not notice one whose promise rejects.
    const notify = (event: LarderEvents[Name]) => {
      const result = listener(event)
      if (result instanceof Promise) result.catch((error) => name === 'error' || this.#events.report(error))
    }
    listeners.set(listener, EVENT_SOURCES[name](this.#events, notify))
  }

  remove(name: string, listener: unknown): void {
    const listeners = this.#listenersOf(name)
    listeners.get(listener)?.()
    listeners.delete(listener)
  }

  #listenersOf(name: string): Map<unknown, Unsubscribe> {
    const listeners = this.#byName.get(name)
    if (listeners) return listeners
    throw new LarderError(
      'usage',
      `There is no event "${String(name)}". There are: ${Object.keys(EVENT_SOURCES).join(', ')}.`,
    )
  }
}

function describeAnswer({ request, rule, status }: EngineEventMap['answer']): RequestEvent {
  const { method, host, target } = request
  return { method, host, url: target, status, rule: rule.name, cache: rule.settings.cache }
}

function describeEntry({ cache, entry }: EngineEventMap['store']): EntryEvent {
  return { host: entry.host, url: entry.target, status: entry.status, cache, bytes: entry.body.length }
}

import { LarderError } from '../config/error.js'
import type { EngineEventMap, EngineEvents } from '../engine/services/events.js'
import type { EntryEvent, LarderEvents, RequestEvent } from './larder-types.js'

type Listener<Event> = (event: Event) => unknown
type Unsubscribe = () => void
type Feed<Event> = (events: EngineEvents, tell: Listener<Event>) => Unsubscribe

/** Each public event, made from the engine's. Those hold headers and keys, and so cookies: only named facts are copied. */
const FEEDS: { [Name in keyof LarderEvents]: Feed<LarderEvents[Name]> } = {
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

/** The listeners of public events. Each listens to the engine for itself, so an event that nobody wants costs nothing. */
export class Subscriptions {
  readonly #events: EngineEvents
  readonly #byName = new Map(Object.keys(FEEDS).map((name) => [name, new Map<unknown, Unsubscribe>()]))

  constructor(events: EngineEvents) {
    this.#events = events
  }

  add<Name extends keyof LarderEvents>(name: Name, listener: Listener<LarderEvents[Name]>): void {
    const listeners = this.#listenersOf(name)
    if (typeof listener !== 'function')
      throw new LarderError('usage', 'on() takes the name of an event and a function.')
    if (listeners.has(listener)) return
    // The engine reports a listener that throws, but knows nothing of promises.
    const tell = (event: LarderEvents[Name]) => {
      const result = listener(event)
      if (result instanceof Promise) result.catch((error) => name === 'error' || this.#events.report(error))
    }
    listeners.set(listener, FEEDS[name](this.#events, tell))
  }

  remove(name: string, listener: unknown): void {
    const listeners = this.#listenersOf(name)
    listeners.get(listener)?.()
    listeners.delete(listener)
  }

  #listenersOf(name: string): Map<unknown, Unsubscribe> {
    const listeners = this.#byName.get(name)
    if (listeners) return listeners
    throw new LarderError('usage', `There is no event "${String(name)}". There are: ${Object.keys(FEEDS).join(', ')}.`)
  }
}

function describeAnswer({ request, rule, status }: EngineEventMap['answer']): RequestEvent {
  const { method, host, target } = request
  return { method, host, url: target, status, rule: rule.name, cache: rule.settings.cache }
}

function describeEntry({ cache, entry }: EngineEventMap['store']): EntryEvent {
  return { host: entry.host, url: entry.target, status: entry.status, cache, bytes: entry.body.length }
}

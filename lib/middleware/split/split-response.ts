import { EventEmitter } from 'node:events'
import type { ServerResponse } from 'node:http'
import type { AppClient } from '../client/app-client.js'
import {
  CONNECTION_STATE,
  emptyListenerState,
  headerTableState,
  isSending,
  onImplicitHead,
  wrapAssignSocket,
} from '../node-internals.js'
import type { Sides } from './sides.js'

type Method = (...args: never[]) => unknown

/** What the inner side calls on the capture instead. */
const DELEGATED = [
  ...['appendHeader', 'setHeaders', 'getRawHeaderNames', 'write', 'end', 'flushHeaders', 'addTrailers'],
  ...['writeEarlyHints', 'writeProcessing', 'writeContinue', 'destroy'],
]
/** These describe the page or its caching, so they are stored even where the handler merely copies them from ahead. */
const OF_THE_PAGE = /^(?:content-(?!security)|surrogate-|(?:cdn-)?cache-|(?:expires|etag|last-modified|location|xkey)$)/
/** What only Node.js, on behalf of a connection, emits on a response. */
const CONNECTION_EVENTS: ReadonlySet<unknown> = new Set(['finish', 'prefinish', 'close', 'drain', 'timeout', 'socket'])
const DERIVED_STATE = ['headersSent', 'writableEnded', 'writableFinished', 'writableNeedDrain']

/**
 * Makes the inner side of the client's response act on `capture`, as if the two were one object, while the outer side
 * stays with the client. Returns a function that joins the sides again.
 */
export function splitResponse(client: AppClient, capture: ServerResponse, sides: Sides): () => void {
  const { response } = client
  const methods: Record<string, Method> = {
    ...Object.fromEntries(DELEGATED.map((name) => [name, Reflect.get(capture, name).bind(capture)])),
    ...headerMethods(client, capture),
    writeHead(...args) {
      // The handler was given up on. This may be late outer code, and a head would make the handler's own answer throw.
      if (capture.destroyed && !capture.headersSent) return capture
      Reflect.apply(capture.writeHead, capture, args)
      response.statusCode = capture.statusCode
      return capture
    },
    // Corking is only a hint. Later releases of Node.js 24 call these as they write to the client, whichever side shows.
    cork() {},
    uncork: () => sides.on('outer', () => void (response.writableCorked > 0 && response.uncork())),
    // The outer `on` and `flush` may be those of a compressor.
    on: EventEmitter.prototype.on.bind(response),
    flush: () => client.flushEachChunk(),
  }
  for (const [name, inner] of Object.entries(methods)) {
    const outer: Method | undefined = Reflect.get(response, name)
    if (outer === undefined) continue
    const method: Method = (...args) => {
      const result = sides.joined ? outer?.apply(response, args) : inner(...args)
      return result === capture ? response : result
    }
    // Inner code may have wrapped it by the time that the sides are joined.
    sides.split(response, { [name]: method }, 'inner')
  }
  sides.split(response, { statusCode: client.presetStatus, statusMessage: undefined }, 'inner')
  // on-finished keeps its listeners on the response.
  sides.split(response, { ...emptyListenerState(), __onFinished: null }, 'outer')
  // Hooks for the last moment before the headers wrap the `writeHead` that the inner side sees.
  onImplicitHead(capture, () => sides.on('inner', () => response.writeHead(response.statusCode)))
  // The `cookies` package calls Node's own `setHeader` on the response, even if that method has been replaced.
  sides.split(response, headerTableState(capture), 'outer')
  splitState(response, capture, sides)
  splitEvents(response, capture, sides)

  return () => {
    const listeners = response.eventNames().map((name) => [name, response.rawListeners(name)] as const)
    sides.join()
    for (const [name, each] of listeners) for (const listener of each) response.on(name, listener as () => void)
    client.adopt(capture.getHeaders())
  }
}

/** The inner side can read the outer side's headers, and only those that it sets itself are captured. */
function headerMethods(client: AppClient, capture: ServerResponse): Record<string, Method> {
  const inherited = client.inheritedHeaders()
  const read = new Set<string>()
  const readInherited = (name: string) => {
    read.add(name)
    return inherited[name]
  }
  // On the capture itself, since `writeHead` hands it the headers that it is given.
  const { setHeader } = capture
  capture.setHeader = (name, value) => {
    const lowerName = String(name).toLowerCase()
    const outer = [inherited[lowerName] ?? []].flat().map(String)
    // Express appends to a header by reading it and setting it again.
    const own = Array.isArray(value) ? value.filter((each) => !outer.includes(each)) : value
    const isCopy = read.has(lowerName) && outer.includes(String(value)) && !OF_THE_PAGE.test(lowerName)
    if (!isCopy) return setHeader.call(capture, name, own)
    capture.removeHeader(name)
    return capture
  }
  return {
    setHeader: capture.setHeader,
    getHeaders() {
      for (const name in inherited) read.add(name)
      return Object.assign(Object.create(null), inherited, capture.getHeaders())
    },
    getHeaderNames: () => Object.keys({ ...inherited, ...capture.getHeaders() }),
    getHeader: (name: string) => capture.getHeader(name) ?? readInherited(name.toLowerCase()),
    hasHeader: (name: string) => capture.hasHeader(name) || name.toLowerCase() in inherited,
    removeHeader(name: string) {
      capture.removeHeader(name)
      if (name.toLowerCase() in inherited) client.removeHeader(name)
      delete inherited[name.toLowerCase()]
    },
  }
}

/** Outer code such as a compressor writes from callbacks of its own, so the client's state shows while it is sent to. */
function splitState(response: ServerResponse, capture: ServerResponse, sides: Sides): void {
  const real = new Map([...CONNECTION_STATE, ...DERIVED_STATE].map((key) => [key, accessTo(response, key)]))
  const read = (key: string) => real.get(key)?.get()
  for (const [key, { get, set }] of real) {
    const whileSending = CONNECTION_STATE.includes(key)
    Object.defineProperty(response, key, {
      configurable: true,
      get: () =>
        sides.showing === 'outer' || (whileSending && !sides.chosen && isSending(read))
          ? get()
          : Reflect.get(capture, key),
      set,
    })
  }
}

/** A way to a property that still works once the property has been redefined. */
function accessTo(owner: object, key: string): { get(): unknown; set(value: unknown): void } {
  for (let holder: object | null = owner; holder !== null; holder = Object.getPrototypeOf(holder)) {
    const { get, set } = Object.getOwnPropertyDescriptor(holder, key) ?? {}
    if (get) return { get: () => get.call(owner), set: (value) => set?.call(owner, value) }
    if (Object.hasOwn(holder, key)) break
  }
  let held: unknown = Reflect.get(owner, key)
  return {
    get: () => held,
    set(value) {
      held = value
    },
  }
}

/** Each side's listeners hear of its own response, and see its own side as they do. */
function splitEvents(response: ServerResponse, capture: ServerResponse, sides: Sides): void {
  const { emit } = response
  response.emit = (name: string | symbol, ...args: unknown[]) =>
    sides.on(CONNECTION_EVENTS.has(name) ? 'outer' : sides.showing, () => emit.call(response, name, ...args))
  // A pipelined response gets its socket later.
  wrapAssignSocket(response, (assign) => sides.on('outer', assign))
  for (const name of ['finish', 'prefinish', 'close', 'drain', 'error']) {
    capture.prependListener(name, (...args: unknown[]) => {
      if (sides.joined) return
      sides.on(
        'inner',
        () => response.listenerCount(name) > 0 && EventEmitter.prototype.emit.call(response, name, ...args),
      )
    })
  }
}

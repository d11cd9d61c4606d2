// Gives the inner side of a request the method, URL and headers that the engine forwards, and a connection of its own.
import { EventEmitter } from 'node:events'
import type { Fields } from '../../http/fields.js'
import { queryOf } from '../../http/target.js'
import type { OriginRequest } from '../../origin/origin.js'
import { type AppMessage, type AppRequest, withQueryOf } from '../client/app-request.js'
import { changedHeaders, strippedCookies, withoutRemoved } from '../client/request-headers.js'
import type { Capture } from '../handler/capture.js'
import type { Sides } from './sides.js'

const DISCONNECT_EVENTS: ReadonlySet<unknown> = new Set(['close', 'aborted', 'error'])

/**
 * Makes the inner side of a request match the forwarded request, including the properties that Express derives from it.
 * Returns a function to call after the sides are joined, which restores the client's headers except for stripped
 * cookies.
 */
export function splitRequest(app: AppRequest, forwarded: OriginRequest, sides: Sides): () => void {
  const { incoming, request } = app
  const { received } = request.headers
  if (forwarded.method !== incoming.method) sides.split(incoming, { method: forwarded.method }, 'outer')
  if (forwarded.target !== request.target) sides.split(incoming, withTarget(incoming, forwarded.target), 'inner')
  if (forwarded.headers === received) return () => {}

  const change = (before: Fields, after: Fields) => withoutRemoved(changedHeaders(incoming, before, after), incoming)
  // `headersDistinct` must be swapped first, because Node.js derives it from `rawHeaders` when it is first read.
  sides.split(incoming, { ...change(received, forwarded.headers) }, 'inner')
  const cookie = forwarded.headers.get('cookie')
  if (cookie !== received.get('cookie'))
    sides.split(incoming, withCookies(incoming, received, forwarded.headers), 'inner')
  return () => Object.assign(incoming, change(forwarded.headers, received.with('cookie', cookie)))
}

function withTarget(incoming: AppMessage, target: string): Record<string, unknown> {
  const inner: Record<string, unknown> = { url: withQueryOf(target, incoming.url ?? '/') }
  if (incoming.originalUrl !== undefined) inner.originalUrl = target
  // Express 4 parses the query once, before any middleware. Express 5 parses it each time that it is read.
  const parse = incoming.app?.get?.('query parser fn')
  if (Object.getOwnPropertyDescriptor(incoming, 'query')?.writable && typeof parse === 'function') {
    inner.query = parse(queryOf(target) ?? '')
  }
  return inner
}

/** Returns cookie-parser's `cookies` and `signedCookies` without the cookies that the rule strips. */
function withCookies(incoming: AppMessage, received: Fields, forwarded: Fields): Record<string, unknown> {
  const stripped = new Set(strippedCookies(received, forwarded))
  const inner: Record<string, unknown> = {}
  for (const key of ['cookies', 'signedCookies'] as const) {
    const parsed = incoming[key]
    if (!parsed || ![null, Object.prototype].includes(Object.getPrototypeOf(parsed))) continue
    inner[key] = Object.fromEntries(Object.entries(parsed).filter(([name]) => !stripped.has(name)))
  }
  return inner
}

/**
 * Detaches the inner side of a request from the client's connection, because a fill may outlive the connection. Returns
 * a function to call after the sides are joined, which attaches it again.
 */
export function splitConnection(incoming: AppMessage, capture: Capture, sides: Sides): () => void {
  const { on, removeListener, destroy } = incoming
  const withheld = new EventEmitter().setMaxListeners(0)
  // Code that reads the request also waits for it to close, so after an `end` listener no listener is withheld.
  let reads = false
  const listen = (name: string, listener: () => void) => {
    if (name === 'end' && incoming.readableEnded && !sides.joined) {
      // A background refresh starts after the request has emitted `end`, so the event is repeated for this listener.
      const notify = () => incoming.rawListeners(name).includes(listener) && listener.call(incoming)
      process.nextTick(() => sides.runOn('inner', notify))
    }
    reads ||= name === 'end'
    if (sides.joined || reads || !DISCONNECT_EVENTS.has(name)) return on.call(incoming, name, listener)
    withheld.on(name, listener)
    return incoming
  }
  const unlisten = (name: string, listener: () => void) => {
    withheld.off(name, listener)
    return removeListener.call(incoming, name, listener)
  }
  const inner = { socket: capture.socket, on: listen, addListener: listen, off: unlisten, removeListener: unlisten }
  sides.split(incoming, inner, 'outer')
  // When a client disconnects, Node.js destroys the request, which destroys its socket. That must be the outer socket.
  incoming.destroy = (error) => sides.runOn('outer', () => destroy.call(incoming, error))
  capture.socket.once('close', () => {
    if (sides.joined) return
    sides.runOn('inner', () => {
      if (!capture.response.writableEnded) withheld.emit('aborted')
      withheld.emit('close')
    })
  })
  return () => {
    for (const name of withheld.eventNames()) {
      for (const listener of withheld.rawListeners(name)) incoming.on(name, listener as () => void)
    }
  }
}

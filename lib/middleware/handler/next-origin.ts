import { AsyncResource } from 'node:async_hooks'
import { IncomingMessage } from 'node:http'
import type { Origin, OriginRequest, OriginResponse, Waiter } from '../../origin/origin.js'
import { Sides } from '../split/sides.js'
import { splitConnection, splitRequest } from '../split/split-request.js'
import { splitResponse } from '../split/split-response.js'
import { Capture } from './capture.js'
import { goesPast, type MiddlewareContext } from './context.js'
import { answerUnlessReleased } from './outer-cache.js'
import { mayTakeShortcut, takeShortcut } from './shortcut.js'

/** Whatever comes after a middleware, as an origin. */
export class NextOrigin implements Origin {
  readonly repeatable = false
  readonly hasReadRequest = true
  readonly #context: MiddlewareContext
  readonly #next: () => void

  constructor(context: MiddlewareContext, next: () => void) {
    this.#context = context
    this.#next = next
  }

  /** Code ahead that has wrapped `end` may finish from a callback, where it would be taken for the handler. */
  whenFree(ask: () => void): void {
    const { response } = this.#context.client
    // Another request may be what finishes this response, and the handler must not see its `AsyncLocalStorage`.
    if (Object.hasOwn(response, 'end')) response.once('prefinish', AsyncResource.bind(ask))
    else ask()
  }

  async fetch(request: OriginRequest, waiter: Waiter): Promise<OriginResponse> {
    if (mayTakeShortcut(this.#context, request)) return takeShortcut(this.#context, this.#next)
    // A stale answer leaves first, and its refresh begins behind it.
    await undefined
    const context = this.#context
    const { incoming, connection, client, rule, services } = context
    const past = goesPast(context, request)
    const capture = new Capture({
      connection,
      request: (socket) => Object.assign(new IncomingMessage(socket), { method: request.method }),
      waiter,
      deadlines: services.deadlines,
      timeouts: past ? undefined : services.timeoutsFor(rule),
    })
    if (capture.over) return capture.answer

    const sides = new Sides()
    const joins = [splitResponse(client, capture.response, sides), splitRequest(context, request, sides)]
    if (!past) joins.push(splitConnection(incoming, capture, sides))
    client.sides = sides
    sides.restOn('inner')
    capture.socket.once('close', () => {
      // A handler that was given up on may still answer, and must never reach the client's response.
      if (capture.response.writableEnded) client.onEnded(() => sides.restOn('outer'))
    })

    const handOver = () => {
      for (const join of joins) join()
    }
    const answer = answerUnlessReleased(context, { forwarded: request, incoming, capture, handOver })
    try {
      this.#next()
    } catch (error) {
      capture.fail(error)
    }
    return answer
  }
}

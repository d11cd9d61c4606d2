import type { Origin, OriginRequest, OriginResponse, Waiter } from '../../origin/origin.js'
import { withoutStrippedCookies } from '../../policy/cookies.js'
import { withQueryOf } from '../client/app-request.js'
import { changedHeaders, hasDerivedHeaders, strippedCookies, withoutRemoved } from '../client/request-headers.js'
import { Capture } from './capture.js'
import { goesPast, inclusions, type MiddlewareContext } from './context.js'
import { freshHeaders, type Handler, newRequest, runHandler } from './fresh-run.js'
import { answerUnlessReleased } from './outer-cache.js'
import { mayTakeShortcut, takeShortcut } from './shortcut.js'

/** A `(req, res)` handler as an origin. Each run gets a request and a response of its own. */
export class WrappedOrigin implements Origin {
  readonly repeatable = true
  readonly #context: MiddlewareContext
  readonly #handler: Handler

  constructor(context: MiddlewareContext, handler: Handler) {
    this.#context = context
    this.#handler = handler
  }

  /** Where it does not come first after all, headers are the one way that code ahead has to tell the handler anything. */
  get hasReadRequest(): boolean {
    return hasDerivedHeaders(this.#context.incoming)
  }

  async fetch(request: OriginRequest, waiter: Waiter): Promise<OriginResponse> {
    // A stale answer leaves first, and its refresh begins behind it.
    await undefined
    const context = this.#context
    const { incoming, connection, rule, services } = context
    // What a body parser ahead has made of an upload is only on the client's own request.
    if (mayTakeShortcut(context, request, request.body !== undefined && incoming.readableEnded)) {
      return takeShortcut(context, () => this.#handler(incoming, context.client.response))
    }
    const { received } = context.request.headers
    // An HTTP/2 request has pseudo-headers, which the handler's HTTP/1.1 one must not.
    const headers =
      incoming.httpVersionMajor === 1
        ? changedHeaders(incoming, received, request.headers)
        : freshHeaders(request.headers)
    const parts = {
      method: request.method,
      url: incoming.originalUrl === undefined ? request.target : withQueryOf(request.target, incoming.url ?? '/'),
      ...withoutRemoved(headers, incoming),
    }
    const capture = new Capture({
      connection,
      request: (socket) => newRequest(socket, parts, request.body && incoming),
      waiter,
      deadlines: services.deadlines,
      timeouts: goesPast(context, request) ? undefined : services.timeoutsFor(rule),
    })
    const { req } = capture.response
    if (context.inclusion) inclusions.set(req, context.inclusion)
    const handOver = () => this.#relay(capture, request)
    const answer = answerUnlessReleased(context, { forwarded: request, incoming: req, capture, handOver })
    runHandler(this.#handler, capture, context)
    return answer
  }

  /** Sends the client what a cache inside the handler answers. */
  #relay(capture: Capture, forwarded: OriginRequest): void {
    const { client, request } = this.#context
    const stripped = strippedCookies(request.headers.received, forwarded.headers)
    client.gone.onCancel(() => capture.socket.destroy())
    capture.answer.then(
      ({ headers, ...rest }) => {
        const { lines } = withoutStrippedCookies(headers, { role: 'none', forwarded: undefined, stripped })
        client.send({ ...rest, headers: lines.slice() })
      },
      () => client.response.destroy(),
    )
  }
}

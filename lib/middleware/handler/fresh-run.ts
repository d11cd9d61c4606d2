// Running a handler on a request object of its own, as `wrap()` and includes do.
import { IncomingMessage, type ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { Fields } from '../../http/fields.js'
import { changedHeaders, type HeaderViews } from '../client/request-headers.js'
import type { Capture } from './capture.js'
import type { MiddlewareContext } from './context.js'

export type Handler = (request: IncomingMessage, response: ServerResponse) => unknown

type Parts = Pick<IncomingMessage, 'method' | 'url'> & HeaderViews

const NO_FIELDS = new Fields([])

export function freshHeaders(headers: Fields): HeaderViews {
  return changedHeaders({ headers: {}, rawHeaders: [] }, NO_FIELDS, headers)
}

/** A request that no client sent. Its body, if it has one, is that of `upload`. */
export function newRequest(socket: Socket, parts: Parts, upload?: IncomingMessage): IncomingMessage {
  const request = Object.assign(new IncomingMessage(socket), parts)
  Object.assign(request, { httpVersion: '1.1', httpVersionMajor: 1, httpVersionMinor: 1 })
  const end = () => {
    request.complete = true
    request.push(null)
  }
  socket.once('close', () => request.destroy(request.complete ? undefined : new Error('aborted')))
  if (upload === undefined || upload.readableEnded) {
    end()
    return request
  }

  const pass = (chunk: Buffer) => request.push(chunk) || upload.pause()
  request._read = () => upload.resume()
  upload.on('data', pass).once('end', () => {
    request.trailers = upload.trailers
    request.rawTrailers = upload.rawTrailers
    end()
  })
  upload.once('close', () => upload.readableEnded || socket.destroy())
  // What the handler leaves unread must not block the connection's next request.
  request.once('close', () => upload.off('data', pass).resume())
  return request
}

/** Whatever a handler throws, at once or later, fails its run and nothing else. */
export function runHandler(handler: Handler, capture: Capture, { services, request }: MiddlewareContext): void {
  if (capture.over) return
  const { response } = capture
  const fail = (thrown: unknown) => {
    // Until the headers, the engine reports the failure.
    const unreported = capture.over || response.headersSent
    const error = capture.fail(thrown)
    if (unreported) services.engine.events.report(error, request)
  }
  try {
    const result = handler(response.req, response)
    if (result instanceof Promise) result.catch(fail)
  } catch (error) {
    fail(error)
  }
}

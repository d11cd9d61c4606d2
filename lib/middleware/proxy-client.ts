// Chooses how `proxy()` writes to a response on the user's own server.
import type { ServerResponse } from 'node:http'
import type { Http2ServerResponse } from 'node:http2'
import { ResponseWriter } from '../transport/http1-writer.js'
import { Http2Writer } from '../transport/http2-writer.js'
import { type Incoming, isHttp2 } from '../transport/incoming.js'
import type { Recipient } from '../transport/writer.js'
import { AppClient } from './client/app-client.js'

type Outgoing = ServerResponse | Http2ServerResponse

/** The client of a response on somebody else's server, where middleware may have come first. */
export function writerFor(incoming: Incoming, response: Outgoing, report: (error: unknown) => void): Recipient {
  // With a header or a hook on it, a list of lines given to `writeHead` may lose those that repeat a name.
  if (response.getHeaderNames().length > 0 || Object.hasOwn(response, 'writeHead')) {
    return new AppClient(response as ServerResponse, report)
  }
  return isHttp2(incoming)
    ? new Http2Writer(response as Http2ServerResponse)
    : new ResponseWriter(response as ServerResponse)
}

// Chooses how `proxy()` writes to a response on the user's own server.
import type { ServerResponse } from 'node:http'
import type { Http2ServerResponse } from 'node:http2'
import { ResponseWriter } from '../transport/http1-writer.js'
import { Http2Writer } from '../transport/http2-writer.js'
import { type Incoming, isHttp2 } from '../transport/incoming.js'
import type { Recipient } from '../transport/writer.js'
import { AppClient } from './client/app-client.js'

type Outgoing = ServerResponse | Http2ServerResponse

/** Returns the writer for a response on the user's own server, where middleware may already have run. */
export function writerFor(incoming: Incoming, response: Outgoing, report: (error: unknown) => void): Recipient {
  // If the response already has a header or a hook, `writeHead` may drop lines that repeat a name from the list that it
  // is given. `AppClient` sets the headers one by one instead.
  if (response.getHeaderNames().length > 0 || Object.hasOwn(response, 'writeHead')) {
    return new AppClient(response as ServerResponse, report)
  }
  return isHttp2(incoming)
    ? new Http2Writer(response as Http2ServerResponse)
    : new ResponseWriter(response as ServerResponse)
}

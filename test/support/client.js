import { once } from 'node:events'
import { Agent, request as httpRequest } from 'node:http'
import { connect } from 'node:net'
import { buffer } from 'node:stream/consumers'
import { brotliDecompressSync, gunzipSync, inflateSync } from 'node:zlib'

const DECODERS = { gzip: gunzipSync, br: brotliDecompressSync, deflate: inflateSync }

/** A client that sends exactly the path and headers that it is given. */
export function createClient(t, url, defaultHeaders = {}) {
  const { hostname: host, port } = new URL(url)
  const agent = new Agent({ keepAlive: true })
  t.teardown(() => agent.destroy())

  /** Resolves at the response's headers, with the `IncomingMessage`, unread. */
  function open(path, headers = {}, { method = 'GET', body, signal } = {}) {
    return new Promise((resolve, reject) => {
      const informational = []
      const options = { host, port, agent, method, path, signal, maxHeaderSize: 128 * 1024 }
      const request = httpRequest({ ...options, headers: { ...defaultHeaders, ...headers } })
      request.on('information', ({ statusCode, headers }) => informational.push({ status: statusCode, headers }))
      request.on('response', (response) => resolve(Object.assign(response, { informational })))
      request.on('error', reject).end(body)
    })
  }

  /** Resolves with the whole response, and rejects if the transfer breaks. */
  async function send(method, path, headers, body) {
    const response = await open(path, headers, { method, body })
    return describe(response, await buffer(response))
  }

  /** Writes latin1 text to a new connection, and resolves with all that came back once the server closes it. */
  async function raw(text) {
    const socket = connect(port, host)
    const chunks = []
    socket.on('data', (chunk) => chunks.push(chunk)).on('error', () => {})
    await once(socket, 'connect')
    socket.write(text, 'latin1')
    await new Promise((resolve) => socket.once('close', resolve))
    return Buffer.concat(chunks).toString('latin1')
  }

  return {
    open,
    send,
    raw,
    get: (path, headers) => send('GET', path, headers),
    head: (path, headers) => send('HEAD', path, headers),
    post: (path, headers, body) => send('POST', path, headers, body),
  }
}

function describe({ statusCode: status, headers, trailers, informational }, bytes) {
  const cacheStatus = headers['cache-status'] ?? ''
  const decode = bytes.length > 0 && DECODERS[headers['content-encoding']]
  return {
    status,
    headers,
    trailers,
    informational,
    /** As they came. */
    bytes,
    /** Decoded. */
    get text() {
      return String(decode ? decode(bytes) : bytes)
    },
    cacheStatus,
    hit: /Larder; hit[^,]*$/.test(cacheStatus),
    stored: /; stored[^,]*$/.test(cacheStatus),
    detail: /detail=([\w-]+)$/.exec(cacheStatus)?.[1],
  }
}

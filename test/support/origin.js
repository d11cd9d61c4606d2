import { once } from 'node:events'
import { createServer } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { barrier } from './waiting.js'

/**
 * A scripted origin on a free loopback port.
 *
 * An answer is `{ status, headers, body }`, or a function `(request, response)` that returns one or, to misbehave,
 * uses `response` itself and returns nothing. `request` is `{ method, url, headers, rawHeaders, body, number }`.
 * By default: 200, `Cache-Control: max-age=60` (unless `headers` are given), and a body such as `/a #1`.
 */
export async function startOrigin(t, { clock, answer = {} } = {}) {
  const requests = []
  const queued = []
  let usual = answer

  const server = createServer({ maxHeaderSize: 128 * 1024 }, async (incoming, response) => {
    const { method, url, headers, rawHeaders } = incoming
    const request = { method, url, headers, rawHeaders, number: requests.length + 1 }
    const script = queued.shift() ?? usual
    requests.push(request)
    request.closed = new Promise((resolve) => response.once('close', resolve))
    request.body = await buffer(incoming).then(String, () => undefined)
    if (clock) response.setHeader('Date', clock.date())
    const reply = await run(script, request, response)
    if (reply === undefined) return
    const { status = 200, headers: fields = { 'cache-control': 'max-age=60' } } = reply
    response.statusCode = status
    for (const [name, value] of Object.entries(fields)) response.setHeader(name, value)
    response.end(reply.body ?? `${url} #${request.number}`)
  })
  const run = (script, request, response) => (typeof script === 'function' ? script(request, response) : script)
  server.keepAliveTimeout = 60_000
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const { port } = server.address()

  const origin = {
    url: `http://127.0.0.1:${port}`,
    server,
    requests,
    get count() {
      return requests.length
    },
    get last() {
      return requests.at(-1)
    },
    /** From now on. */
    answers(script) {
      usual = script
    },
    /** For the next requests only, one each. */
    answersNext(...scripts) {
      queued.push(...scripts)
    },
    /** Holds the next request until `release()`. `arrived` resolves with it. */
    holdsNext(script) {
      const arrived = barrier()
      const released = barrier()
      const held = script ?? usual
      queued.push(async (request, response) => {
        arrived.open(request)
        return run((await released) ?? held, request, response)
      })
      return { arrived, release: released.open }
    },
    /** Refuses connections until `restart()`. */
    async stop() {
      const closed = new Promise((resolve) => server.close(resolve))
      server.closeAllConnections()
      await closed
    },
    restart: () => once(server.listen(port, '127.0.0.1'), 'listening'),
  }
  t.teardown(origin.stop)
  return origin
}

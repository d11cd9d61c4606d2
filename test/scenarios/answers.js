import { barrier } from '../support/waiting.js'

export const TEXT = 'The quick brown fox jumps over the lazy dog. '.repeat(100)

/** An origin that says nothing about caching. */
export const SILENT = { headers: {} }

/** An answer with this `Cache-Control`. */
export const saying = (cacheControl, headers = {}, body = undefined) => ({
  headers: { 'cache-control': cacheControl, ...headers },
  body,
})

/** A storable answer of a compressible type. */
export const page = (headers = {}, body = TEXT) =>
  saying('max-age=60', { 'content-type': 'text/html', ...headers }, body)

/** Gives `answer`, or 304 with `renewal` to a request that names its ETag. */
export const validating =
  (answer, renewal = answer.headers) =>
  (request) =>
    request.headers['if-none-match'] === answer.headers.etag ? { status: 304, headers: renewal } : answer

/** Has the next answer send its headers and `start`, and resolves with the response, for the test to go on with. */
export function streamsNext(origin, headers = { 'cache-control': 'max-age=60' }, start = 'start ') {
  const started = barrier()
  origin.answersNext((_request, response) => {
    response.writeHead(200, headers).write(start)
    started.open(response)
  })
  return started
}

/** Sends each request once the one before is waiting, so that the first leads. Resolves with their promises. */
export async function inTurn({ arrivals }, ...requests) {
  const answers = []
  for (const send of requests) {
    const arrived = arrivals(1)
    answers.push(send())
    await arrived
  }
  return answers
}

/** Asks twice, and gives the seconds that the hit has left, or the `detail` of the second miss. */
export async function lifetimeOf({ get }, path, headers) {
  await get(path, headers)
  const { hit, cacheStatus, detail } = await get(path, headers)
  return hit ? Number(/ttl=(-?\d+)/.exec(cacheStatus)[1]) : detail
}

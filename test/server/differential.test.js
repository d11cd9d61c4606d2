// Larder's reader against `node:http`. If two parsers disagree on where a request ends, another can be smuggled in it.
import { deepStrictEqual, ok } from 'node:assert'
import fc from 'fast-check'
import t from 'tap'
import { fuzzing } from '../support/fuzz.js'
import { readWithNode, withoutExceptions } from './node-oracle.js'
import { everyOffset, readRequests, requestStream } from './request-streams.js'

/** Throws unless Node.js accepts all that Larder does, and reads it alike. Gives what Larder read. */
async function compare(text, cuts) {
  const read = readRequests(text, cuts)
  // A connection serves nothing after a request that closes it.
  const last = read.requests.findIndex(({ keepAlive }) => !keepAlive)
  const served = last === -1 ? read.requests : read.requests.slice(0, last + 1)
  const larder = withoutExceptions(text, served)
  const node = await readWithNode(larder.text)
  for (const [index, ours] of larder.requests.entries()) {
    const theirs = node.requests[index]
    ok(theirs, `Node.js refused request ${index} of ${JSON.stringify(text)}: ${node.refusal}`)
    // Larder may close a connection that Node.js would keep, but never the other way round.
    const expected = { ...theirs, keepAlive: theirs.keepAlive && ours.keepAlive }
    // Of a body that Larder refused, it may have passed on only what Node.js also took for that body.
    if (ours.end === undefined)
      Object.assign(expected, { body: theirs.body.slice(0, ours.body.length), trailers: [], end: undefined })
    deepStrictEqual(ours, expected)
  }
  return { whole: served.filter(({ end }) => end !== undefined), status: read.status }
}

t.test('Larder accepts only what node:http accepts, and reads it alike', async (t) => {
  const options = fuzzing(4000)
  const seen = { accepted: 0, refused: 0, pipelined: 0, bodies: 0, trailers: 0 }
  const agrees = fc.asyncProperty(requestStream, async (text) => {
    const { whole, status } = await compare(text)
    seen.accepted += whole.length
    if (status !== undefined) seen.refused++
    if (whole.length > 1) seen.pipelined++
    if (whole.some(({ body }) => body !== '')) seen.bodies++
    if (whole.some(({ trailers }) => trailers.length > 0)) seen.trailers++
  })
  await fc.assert(agrees, options)
  const leastShares = { accepted: 0.4, refused: 0.3, pipelined: 0.08, bodies: 0.15, trailers: 0.05 }
  for (const [name, share] of Object.entries(leastShares))
    t.ok(seen[name] >= Math.floor(options.numRuns * share), `${name}: ${seen[name]} in ${options.numRuns} streams`)
})

t.test('they agree wherever the bytes are split', async () => {
  const agrees = fc.asyncProperty(requestStream, async (text) => {
    await compare(text, everyOffset(text))
    const unsplit = readRequests(text)
    for (const cut of everyOffset(text)) deepStrictEqual(readRequests(text, [cut]), unsplit)
  })
  await fc.assert(agrees, fuzzing(100))
})

t.test('they agree on whether an HTTP/1.0 connection goes on', async (t) => {
  const served = async (value) =>
    (await compare(`GET / HTTP/1.0\r\nConnection: ${value}\r\n\r\n`.repeat(2))).whole.length
  for (const value of ['keep-alive', '\tKeep-Alive ', 'TE, keep-alive']) t.equal(await served(value), 2, value)
  for (const value of ['keep-alive\t', 'keep-alive \t ', 'keep-alives']) t.equal(await served(value), 1, value)
})

t.test('they agree on every byte in each part of a request', async (t) => {
  const parts = [
    ['P', 'OST', ' ', '/a', '?b', ' ', 'HTTP/1.', '1', '\r', '\n', 'Host', ':', ' a', '\r\n'],
    ['Connection: ', 'keep-alive', '\r\nTransfer-Encoding: ', 'chunked', '\r\n', '\r\n'],
    ['1', ';', 'a', '=', 'b', ';c="', '\\', 'd', '"', '\r\n', 'x', '\r\n', '0\r\n', 'T', ': v', '\r\n', '\r\n'],
    ['PUT ', 'http', '://', 'a', '/ HTTP/1.0\r\nContent-Length: ', '1', '\r\n\r\nx'],
  ].flat()
  t.equal((await compare(parts.join(''))).whole.length, 2)
  // Letters and digits behave alike, and so do the bytes above 0x7f.
  const bytes = Array.from({ length: 256 }, (_, code) => String.fromCharCode(code))
  const distinct = bytes.filter((byte) => !/[2-9B-Zb-fh-z\x81-\x84\x86-\x9f\xa1-\xfe]/.test(byte))
  for (const at of parts.keys()) {
    for (const byte of distinct) await compare(parts.toSpliced(at, 0, byte).join(''))
  }
})

import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { Readable } from 'node:stream'
import { gzipSync } from 'node:zlib'

const MB = 1024 * 1024
const NOISE = randomBytes(16 * MB)
const WORDS = Array.from({ length: 500 }, (_, at) => NOISE.toString('hex', at * 4, at * 4 + 3))
const TEXT = Buffer.alloc(
  16 * MB,
  Array.from(new Uint16Array(NOISE.buffer, 0, 50_000), (n) => WORDS[n % 500]).join(' '),
)
/** Members of a gzip file may follow each other: this is 1GB of zeros in 1MB. */
const BOMB = Buffer.concat(Array(128).fill(gzipSync(Buffer.alloc(8 * MB))))

function* endless() {
  for (;;) yield NOISE.subarray(0, 64 * 1024)
}

/** Answers `/KIND/SIZE/anything`, and sends each `X-Reply-Name` of the request back as `Name`. It records nothing. */
export async function startOrigin(scope) {
  const server = createServer({ maxHeaderSize: 128 * 1024 }, ({ url, headers }, response) => {
    const [, kind, size] = url.split('/')
    response.setHeader('cache-control', 'max-age=3600')
    response.setHeader('content-type', kind === 'text' || kind === 'bomb' ? 'text/html' : 'image/png')
    for (const name in headers) if (name.startsWith('x-reply-')) response.setHeader(name.slice(8), headers[name])
    if (kind === 'bomb') response.setHeader('content-encoding', 'gzip').end(BOMB)
    else if (kind === 'endless') Readable.from(endless(), { objectMode: false }).pipe(response)
    else if (kind === 'chunked') response.writeHead(200).end(NOISE.subarray(0, Number(size)))
    else response.end((kind === 'text' ? TEXT : NOISE).subarray(0, Number(size)))
  })
  server.keepAliveTimeout = 600_000
  await once(server.listen(0, '127.0.0.1'), 'listening')
  scope.teardown(() => server.close().closeAllConnections())
  return `http://127.0.0.1:${server.address().port}`
}

// A small HTTP client for the commands, with a deadline and a limit on the size of the response.
import type { IncomingMessage } from 'node:http'
import type { RequestOptions } from 'node:https'
import { LarderError } from '../config/error.js'

/** This is several times the default origin timeout, because an admin call may have to wait for the origin. */
const TIMEOUT_MINUTES = 5

export interface HttpResponse {
  status: number
  location: string | undefined
  /** The body, or undefined if it was over the limit. */
  bytes: Buffer | undefined
}

/** Sends one request on a new connection. `refusedHint` is added to the error message if the connection is refused. */
export async function send(
  url: string,
  {
    body,
    limit,
    refusedHint = '',
    ...options
  }: RequestOptions & { body?: string; limit: number; refusedHint?: string },
): Promise<HttpResponse> {
  const { protocol, origin } = new URL(url)
  const { request } = await (protocol === 'https:' ? import('node:https') : import('node:http'))
  const signal = AbortSignal.timeout(TIMEOUT_MINUTES * 60_000)
  try {
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      request(url, { ...options, agent: false, signal }, resolve)
        .on('error', reject)
        .end(body)
    })
    const { statusCode: status = 0, headers } = response
    return { status, location: headers.location, bytes: await readAtMost(response, limit) }
  } catch (cause) {
    const { code, message } = cause as NodeJS.ErrnoException
    let problem = `The request to ${origin} failed: ${message.trim() || code}`
    if (code === 'ECONNREFUSED') problem = `Nothing is listening at ${origin}. ${refusedHint}`.trim()
    if (signal.aborted) problem = `${origin} did not answer within ${TIMEOUT_MINUTES} minutes.`
    throw new LarderError('runtime', problem, { cause })
  }
}

/** Reads a whole stream. Once it exceeds `limit` bytes, this destroys the stream and returns undefined. */
export async function readAtMost(stream: AsyncIterable<Uint8Array>, limit: number): Promise<Buffer | undefined> {
  const chunks: Uint8Array[] = []
  let length = 0
  for await (const chunk of stream) {
    length += chunk.length
    if (length > limit) return undefined
    chunks.push(chunk)
  }
  return Buffer.concat(chunks)
}

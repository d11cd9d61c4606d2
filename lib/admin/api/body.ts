// Reads the JSON body of an admin request, even if the app's body parser has already consumed it.
import type { IncomingMessage } from 'node:http'
import { finished } from 'node:stream'
import { decodeText } from '../../config/read-text.js'
import { HttpError } from './problem.js'

const MAX_BODY_SIZE = 1024 * 1024

const tooLarge = () => new HttpError(413, 'The body is over the limit of 1MB. Send it in several requests.')

/** Parses the body as JSON whatever its `Content-Type` is, because `curl -d` labels everything as a form. */
export async function readJson(incoming: IncomingMessage & { body?: unknown }): Promise<unknown> {
  if (Number(incoming.headers['content-length']) > MAX_BODY_SIZE) throw tooLarge()
  if (incoming.readableEnded) return fromParser(incoming)
  const coding = incoming.headers['content-encoding']
  if (coding !== undefined && coding.toLowerCase() !== 'identity')
    throw new HttpError(415, 'Send the body as it is, with no Content-Encoding.')
  return parse(decodeText(await readBytes(incoming)))
}

function readBytes(incoming: IncomingMessage): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = []
    let length = 0
    const collect = (chunk: Buffer) => {
      length += chunk.length
      if (length <= MAX_BODY_SIZE) return void chunks.push(chunk)
      // Keep draining the body. Closing a socket with unread bytes resets it, and the caller would never see the 413.
      incoming.off('data', collect)
      chunks.length = 0
      reject(tooLarge())
    }
    incoming.on('data', collect).resume()
    finished(incoming, (error) =>
      error ? reject(new HttpError(400, 'The body broke off before its end.')) : resolve(Buffer.concat(chunks)),
    )
  })
}

/** Recovers the JSON from `req.body`, where a body parser ahead of `admin()` left it. */
function fromParser({ body, headers }: IncomingMessage & { body?: unknown }): unknown {
  if (body === undefined)
    throw new HttpError(400, 'The body is empty, or other middleware read it first. Mount admin() ahead of that.')
  const text = Buffer.isBuffer(body) ? decodeText(body) : typeof body === 'string' ? body : JSON.stringify(body)
  if (Buffer.byteLength(text) > MAX_BODY_SIZE) throw tooLarge()
  const isForm = /x-www-form-urlencoded/i.test(headers['content-type'] ?? '')
  if (!isForm || typeof body === 'string' || Buffer.isBuffer(body)) return parse(text)

  // A form parser reads JSON as one field name with no value. It also turns "+" into a space and decodes escapes, so
  // the name is usable only if neither happened.
  const [[name, value] = ['', undefined], ...more] = Object.entries(body ?? {})
  // Between quotes, a space may have been a "+". Anywhere else it can only have been a space.
  const spaceInString = name.split('"').some((part, at) => at % 2 === 1 && part.includes(' '))
  const intact = !spaceInString && !name.includes('\\') && Buffer.byteLength(name) === Number(headers['content-length'])
  if (value === '' && more.length === 0 && intact) return parse(name)
  throw new HttpError(415, 'A form parser ahead of admin() took the body apart. Send "Content-Type: application/json".')
}

function parse(text: string): unknown {
  if (text.trim() === '') throw new HttpError(400, 'The body is empty. Send a JSON object.')
  // A purge of a misread URL would succeed, and remove nothing.
  if (text.includes('\ufffd')) throw new HttpError(400, 'The body holds bytes that are not text. Send it as UTF-8.')
  try {
    return JSON.parse(text.replace(/^\ufeff/, ''))
  } catch (error) {
    const hint = /^\s*'|^\s*\{\s*\w/.test(text) ? ' The shell may have changed its quotes: try curl -d @file.' : ''
    throw new HttpError(400, `The body is not JSON: ${(error as Error).message}.${hint}`)
  }
}

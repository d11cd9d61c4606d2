import { contentCoding, isKnownCoding } from '../../http/coding.js'
import type { Fields } from '../../http/fields.js'
import type { Body } from '../../http/message.js'
import { decodeStream, derive } from '../codec.js'

/**
 * Reads a body for as long as `admit` accepts each chunk's size. It gives a buffer if that was all of it, and otherwise
 * a stream of the whole body still. Rejects if the body breaks off.
 */
export async function gather(
  body: Body,
  admit: (bytes: number) => boolean,
): Promise<{ whole: Buffer } | { rest: Body }> {
  if (Buffer.isBuffer(body)) return admit(body.length) ? { whole: body } : { rest: body }
  const chunks: Buffer[] = []
  for await (const chunk of body.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    chunks.push(chunk)
    if (admit(chunk.length)) continue
    const rest = derive(body, async function* () {
      yield* chunks.splice(0)
      yield* body
    })
    return { rest }
  }
  return { whole: Buffer.concat(chunks) }
}

/** The body without its content coding; `undefined` if that coding is unknown. */
export function plainBody(body: Body, headers: Fields): Body | undefined {
  const coding = contentCoding(headers)
  if (!isKnownCoding(coding)) return undefined
  return coding === 'identity' ? body : decodeStream(body, coding)
}

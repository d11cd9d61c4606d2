// Reads and decodes the body of a shell or a fragment.
import { contentCoding, isKnownCoding } from '../../http/coding.js'
import type { Fields } from '../../http/fields.js'
import type { Body } from '../../http/message.js'
import type { Cancellation } from '../../util/cancellation.js'
import { decodeStream } from '../body/codec.js'

export interface Gathered {
  chunks: Buffer[]
  /** False if `admit` refused the last chunk. The rest of a stream is then still unread. */
  whole: boolean
}

/**
 * Reads a body while `admit` accepts each chunk's size. It gives `undefined` if the body fails or the client leaves.
 */
export async function gather(
  body: Body,
  gone: Cancellation,
  admit: (bytes: number) => boolean,
): Promise<Gathered | undefined> {
  if (Buffer.isBuffer(body)) return { chunks: [body], whole: admit(body.length) }
  const chunks: Buffer[] = []
  const giveUp = () => body.destroy()
  gone.onCancel(giveUp)
  try {
    for await (const chunk of body.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
      chunks.push(chunk)
      if (!admit(chunk.length)) return { chunks, whole: false }
    }
  } catch {
    return undefined
  } finally {
    gone.off(giveUp)
  }
  return { chunks, whole: true }
}

/** The body without its content coding; `undefined` if that coding is unknown. */
export function plainBody(body: Body, headers: Fields): Body | undefined {
  const coding = contentCoding(headers)
  if (!isKnownCoding(coding)) return undefined
  return coding === 'identity' ? body : decodeStream(body, coding)
}

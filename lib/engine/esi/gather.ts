import { contentCoding, isKnownCoding } from '../../http/coding.js'
import type { Fields } from '../../http/fields.js'
import type { Body } from '../../http/message.js'
import type { Cancellation } from '../../util/cancellation.js'
import { decodeStream } from '../body/codec.js'

export interface Gathered {
  chunks: Buffer[]
  /** If not, the last chunk was the one turned down, and a stream has the rest still to give. */
  whole: boolean
}

/** Reads a body for as long as `admit` accepts each chunk's size. `undefined` if it breaks off, or its client leaves. */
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

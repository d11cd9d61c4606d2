import type { Readable } from 'node:stream'
import type { Fields } from './fields.js'

/** A body that is all here, or one that is still arriving. A stream that fails was not complete. */
export type Body = Buffer | Readable

export const EMPTY_BODY: Buffer = Buffer.alloc(0)

export interface ResponseHead {
  status: number
  headers: Fields
}

/** Lets go of a body that nobody will read. */
export function discard(body: Body): void {
  if (!Buffer.isBuffer(body)) body.destroy()
}

/** The trailers of an upload that has ended. Its stream bears them as an `IncomingMessage` does. */
export function trailersOf(body: Body | undefined): readonly string[] {
  return (body as { rawTrailers?: string[] } | undefined)?.rawTrailers ?? []
}

export function isSafeMethod(method: string): boolean {
  return method === 'GET' || method === 'HEAD' || method === 'OPTIONS' || method === 'TRACE'
}

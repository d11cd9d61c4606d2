// Builds admin responses, and turns errors into problem details (RFC 9457).
import { STATUS_CODES } from 'node:http'
import { LarderError } from '../../config/error.js'
import type { Problem } from '../types.js'

/** An admin response, before it is written. */
export interface AdminResponse {
  status: number
  headers: Record<string, string>
  body: Buffer
}

interface HttpErrorOptions {
  headers?: Record<string, string>
  members?: Pick<Problem, 'purged' | 'failures'>
}

/** Throw this to end an admin request with an error status. */
export class HttpError extends Error {
  override readonly name = 'HttpError'
  readonly status: number
  readonly options: HttpErrorOptions

  constructor(status: number, detail: string, options: HttpErrorOptions = {}) {
    super(detail)
    this.status = status
    this.options = options
  }
}

export function createResponse(type: string, body: string | Buffer, status = 200): AdminResponse {
  const bytes = typeof body === 'string' ? Buffer.from(body) : body
  const headers = {
    'Content-Type': type,
    'Content-Length': String(bytes.length),
    'Cache-Control': 'no-store',
    'X-Content-Type-Options': 'nosniff',
  }
  return { status, headers, body: bytes }
}

export const json = (value: unknown): AdminResponse => createResponse('application/json', `${JSON.stringify(value)}\n`)

/** Builds the response for a thrown error. An unexpected error goes to `report`, and the caller gets a plain 500. */
export function problemFor(error: unknown, report: (error: unknown) => void): AdminResponse {
  const { status, message, options } = asHttpError(error, report)
  const problem: Problem = { title: STATUS_CODES[status] ?? 'Error', status, detail: message, ...options.members }
  const response = createResponse('application/problem+json', `${JSON.stringify(problem)}\n`, status)
  return { ...response, headers: { ...response.headers, ...options.headers } }
}

function asHttpError(error: unknown, report: (error: unknown) => void): HttpError {
  if (error instanceof HttpError) return error
  if (error instanceof LarderError)
    return new HttpError(error.code === 'usage' || error.code === 'config' ? 400 : 503, error.message)
  report(error)
  return new HttpError(500, 'Larder failed to handle this request. Its log has the cause.')
}

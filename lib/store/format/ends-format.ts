// Decodes `ends`, the stored list that gives the expiry time of each variant of a key.
import * as z from 'zod'
import { parseJson } from './json.js'

const endsSchema = z.record(z.string(), z.number())

/** Returns the expiry time of each variant. A malformed list is treated as empty. */
export const decodeEnds = (text: unknown): Record<string, number> => endsSchema.safeParse(parseJson(text)).data ?? {}

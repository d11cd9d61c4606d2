import * as z from 'zod'
import { parseJson } from './json.js'

const endsSchema = z.record(z.string(), z.number())

/** When each variant of a key ends. A list that cannot be read names no variant. */
export const decodeEnds = (text: unknown): Record<string, number> => endsSchema.safeParse(parseJson(text)).data ?? {}

import { readdirSync } from 'node:fs'
import { join, sep } from 'node:path'

/** The files under a folder whose names end in `suffix`, in order, with forward slashes. */
export function filesUnder(folder, suffix) {
  return readdirSync(folder, { recursive: true })
    .filter((name) => name.endsWith(suffix))
    .map((name) => join(folder, name).replaceAll(sep, '/'))
    .sort()
}

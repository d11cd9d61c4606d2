import { randomUUID } from 'node:crypto'
import { readFileSync, writeFileSync } from 'node:fs'
import { mkdir, readdir, rename, rm } from 'node:fs/promises'
import { join } from 'node:path'

const DISCARDED = 'larder-discarded-'

/** The database has a folder of its own, so that it and its lock file are replaced in one step. */
export const databaseFolder = (path: string): string => join(path, 'larder-1')

/** Tells a folder from a later one of the same name, by a random name kept in it: inode numbers are reused. */
export function identityOf(folder: string): string | undefined {
  try {
    return readFileSync(join(folder, 'identity'), 'latin1')
  } catch {
    return undefined
  }
}

/** Puts the database out of use at once. Its files are deleted at the next opening. */
export function discardFolder(path: string): Promise<void> {
  return rename(databaseFolder(path), join(path, DISCARDED + randomUUID()))
}

/** Makes the database's folder and gives its identity. One that is still the `damaged` one is thrown away first. */
export async function prepareFolder(path: string, damaged: string | undefined): Promise<string> {
  const folder = databaseFolder(path)
  if (damaged !== undefined && identityOf(folder) === damaged) await discardFolder(path)
  await mkdir(folder, { recursive: true, mode: 0o700 })
  try {
    writeFileSync(join(folder, 'identity'), randomUUID(), { flag: 'wx' })
  } catch (error) {
    if (identityOf(folder) === undefined) throw error
  }
  for (const name of await readdir(path)) {
    if (name.startsWith(DISCARDED)) await rm(join(path, name), { recursive: true, force: true })
  }
  return identityOf(folder) ?? ''
}

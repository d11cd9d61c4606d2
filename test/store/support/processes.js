import { readFileSync } from 'node:fs'

export const onLinux = { skip: process.platform === 'linux' ? false : 'it needs /proc' }

/** The id of the child of `parent` that holds the database under `path`. */
export function diskProcessOf(parent, path) {
  const children = read(`${parent}/task/${parent}/children`).split(' ')
  const pid = children.find((child) => child !== '' && read(`${child}/cmdline`).includes(path))
  if (pid === undefined) throw new Error(`No process has ${path} open.`)
  return Number(pid)
}

export const hasEnded = (pid) => !/^State:\s+[^Z\s]/m.test(read(`${pid}/status`))

function read(file) {
  try {
    return readFileSync(`/proc/${file}`, 'utf8')
  } catch {
    return ''
  }
}

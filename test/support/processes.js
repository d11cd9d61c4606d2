import { existsSync, readdirSync, readFileSync } from 'node:fs'

/** Options for a test that looks into other processes: `t.test('name', needsProc, ...)`. */
export const needsProc = { skip: existsSync('/proc/self/status') ? false : 'there is no /proc' }

/** A process's resident memory, now and at its peak, in bytes, and how many descriptors it has open. */
export function usageOf(pid) {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8')
  const bytes = (name) => Number(new RegExp(`^${name}:\\s*(\\d+)`, 'm').exec(status)?.[1] ?? 0) * 1024
  return {
    resident: bytes('VmRSS'),
    peak: bytes('VmHWM'),
    /** Without mapped files, which the kernel can take back. */
    anonymous: bytes('RssAnon'),
    descriptors: readdirSync(`/proc/${pid}/fd`).length,
  }
}

/** The children of a process that are alive, each with its command line. */
export function childrenOf(parent) {
  return readdirSync('/proc')
    .filter((name) => /^\d+$/.test(name))
    .flatMap((pid) => {
      try {
        const [state, ppid] = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1).split(' ')
        if (Number(ppid) !== parent || state === 'Z') return []
        return [{ pid: Number(pid), command: readFileSync(`/proc/${pid}/cmdline`, 'utf8') }]
      } catch {
        // It ended meanwhile.
        return []
      }
    })
}

/** The id of the child of `parent` that holds the database under `path`. */
export function diskProcessOf(parent, path) {
  const child = childrenOf(parent).find(({ command }) => command.includes(path))
  if (child === undefined) throw new Error(`No process has ${path} open.`)
  return child.pid
}

export function hasEnded(pid) {
  try {
    return /^State:\s+[ZX]/m.test(readFileSync(`/proc/${pid}/status`, 'utf8'))
  } catch {
    return true
  }
}

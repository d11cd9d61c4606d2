// Puts a time limit on a promise.

/** A deadline is counted in this many parts, and a stall of this process uses up only one, however long it is. */
const PARTS = 5

/**
 * Settles as `work` does, or rejects after `milliseconds`. The work itself goes on.
 * While this process is busy, a command may not even have been sent, so that time is not held against the work.
 */
export function within<Result>(milliseconds: number, work: Promise<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    let partsLeft = PARTS
    const timer = setInterval(() => {
      if (--partsLeft > 0) return
      clearInterval(timer)
      // The result may already be waiting in a socket, and sockets are read before immediates run.
      setImmediate(() => reject(new NoAnswer(`no answer within ${milliseconds} ms`)))
    }, milliseconds / PARTS)
    work.then(resolve, reject).finally(() => clearInterval(timer))
  })
}

export class NoAnswer extends Error {}

export const ignore = (): undefined => undefined

/** Waits until `work` settles either way, or the time is up. */
export function atMost(milliseconds: number, work: Promise<unknown>): Promise<void> {
  return within(milliseconds, work).then(ignore, ignore)
}

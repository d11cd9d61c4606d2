/** Settles as `work` does, or rejects after `milliseconds`. The work itself goes on. */
export function within<Result>(milliseconds: number, work: Promise<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    const giveUp = () => reject(new NoAnswer(`no answer within ${milliseconds} ms`))
    // If it was this process that stalled, the answer may be waiting in a socket, which is read before immediates run.
    const timer = setTimeout(() => setImmediate(giveUp), milliseconds)
    work.then(resolve, reject).finally(() => clearTimeout(timer))
  })
}

export class NoAnswer extends Error {}

export const ignore = (): undefined => undefined

/** Waits until `work` settles either way, or the time is up. */
export function atMost(milliseconds: number, work: Promise<unknown>): Promise<void> {
  return within(milliseconds, work).then(ignore, ignore)
}

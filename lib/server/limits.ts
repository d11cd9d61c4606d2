/** How long the public listener waits for a client, in milliseconds. */
export interface Patience {
  /** For a whole request head. */
  head: number
  /** For the next request. It is longer than a load balancer's usual minute, so that the balancer closes first. */
  idle: number
  /** For a client to read anything of what it is being sent. */
  send: number
}

export const PATIENCE: Patience = { head: 30_000, idle: 75_000, send: 60_000 }

/** How long requests under way get to finish at shutdown. Docker kills a process ten seconds after asking it to stop. */
export const DRAIN_MS = 8000

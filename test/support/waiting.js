import { setTimeout as pause } from 'node:timers/promises'

/** A promise that is resolved from outside, by `open`. */
export function barrier() {
  let open
  const opened = new Promise((resolve) => {
    open = resolve
  })
  return Object.assign(opened, { open })
}

/** For a state that nothing announces: resolves with the condition's first truthy result. */
export async function until(condition, { timeout = 20_000 } = {}) {
  for (const start = Date.now(); Date.now() < start + timeout; ) {
    const result = await condition()
    if (result) return result
    // Less often as the wait grows, to leave the processor to what is being waited for.
    await pause(Math.min(2 + (Date.now() - start) / 20, 25))
  }
  throw new Error(`Never came true: ${condition}`)
}

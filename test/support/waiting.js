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
  for (const deadline = Date.now() + timeout; Date.now() < deadline; await pause(2)) {
    const result = await condition()
    if (result) return result
  }
  throw new Error(`Never came true: ${condition}`)
}

/** Lends the test helpers, which clean up through `teardown`, to code that is not a test. */
export async function withScope(work) {
  const steps = []
  try {
    return await work({ teardown: (step) => steps.push(step) })
  } finally {
    for (const step of steps.reverse()) await step()
  }
}

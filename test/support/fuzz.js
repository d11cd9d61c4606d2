const { FUZZ_SEED = 9111, FUZZ_RUNS, FUZZ_TIMES = 1 } = process.env

/**
 * fast-check's options for a property that usually gets `runs` runs. FUZZ_SEED changes the seed, FUZZ_TIMES multiplies
 * the runs, and FUZZ_RUNS sets them outright.
 */
export const fuzzing = (runs) => ({
  seed: Number(FUZZ_SEED),
  numRuns: Math.ceil(Number(FUZZ_RUNS ?? runs * Number(FUZZ_TIMES))),
})

// Limits how many asynchronous jobs run at once.

/** Lets a few jobs run at a time, in the order they came. */
export class Semaphore {
  #free: number
  readonly #waiting = new Set<() => void>()

  constructor(width: number) {
    this.#free = width
  }

  async run<Result>(job: () => Promise<Result>): Promise<Result> {
    if (this.#free > 0) this.#free--
    else await new Promise<void>((admit) => this.#waiting.add(admit))
    try {
      return await job()
    } finally {
      this.#admitNext()
    }
  }

  #admitNext(): void {
    const [admit] = this.#waiting
    if (admit === undefined) {
      this.#free++
      return
    }
    this.#waiting.delete(admit)
    admit()
  }
}

import { countersByRule, type Snapshot } from '../../admin/stats/stats.js'

/** The counters of workers that have ended, as they were last reported, so that no sum ever falls. */
export class DepartedMetrics {
  readonly #latest = new WeakMap<object, Snapshot>()
  #total: Snapshot | undefined

  /** As one more worker's answer, with no caches; none while nobody has left. */
  get snapshots(): Snapshot[] {
    return this.#total ? [this.#total] : []
  }

  note(worker: object, snapshot: Snapshot): void {
    this.#latest.set(worker, snapshot)
  }

  /** Counts a worker once, however often it is called. */
  add(worker: object): void {
    const latest = this.#latest.get(worker)
    if (latest === undefined) return
    this.#latest.delete(worker)
    this.#total = { uptime: 0, caches: [], rules: countersByRule([latest, ...this.snapshots]) }
  }
}

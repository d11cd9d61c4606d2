// Keeps the recent samples that the dashboard plots.

/** How far back the plots go, in milliseconds. */
const MAX_SPAN = 300_000

/** Turns Larder's cumulative counters into rates between one reading and the next. */
export class Samples {
  /** The samples, oldest first. An undefined value, such as the hit ratio of no requests, is `NaN` or absent. */
  all = []
  #last

  add(stats, time) {
    const last = this.#last
    this.#last = { stats, time }
    if (last === undefined) return
    const change = (name) => stats[name] - last.stats[name]
    // Counters reset when Larder or one of its workers restarts.
    const restarted = ['hits', 'misses', 'originResponses'].some((name) => change(name) < 0)
    if (restarted || stats.workers !== last.stats.workers) {
      this.#push({ time })
      return
    }
    const seconds = (time - last.time) / 1000
    const buckets = stats.originLatency.map(({ upToSeconds, count }, at) => ({
      upToSeconds,
      count: count - last.stats.originLatency[at].count,
    }))
    this.#push({
      time,
      hitRatio: change('hits') / change('requests'),
      hits: change('hits') / seconds,
      misses: change('misses') / seconds,
      meanLatency: change('originSeconds') / change('originResponses'),
      slowLatency: quantile(buckets, 0.95),
    })
  }

  /** Records that a reading failed, which leaves a gap in the plots. */
  addGap(time) {
    this.#last = undefined
    this.#push({ time })
  }

  #push(sample) {
    this.all = [...this.all.filter(({ time }) => sample.time - time <= MAX_SPAN), sample]
  }
}

/** Estimates a quantile by assuming that the responses in each bucket are spread evenly over it. */
function quantile(buckets, share) {
  let rank = share * buckets.reduce((total, { count }) => total + count, 0)
  let lower = 0
  for (const { upToSeconds, count } of buckets) {
    const upper = upToSeconds ?? lower
    if (count > 0 && rank <= count) return lower + ((upper - lower) * rank) / count
    rank -= count
    lower = upper
  }
  return Number.NaN
}

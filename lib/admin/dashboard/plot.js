// Draws a time series as an SVG line chart.
import { element, empty, fill } from './dom.js'
import { duration } from './format.js'

const SPAN_STEP = 30_000

function shape(tag, attributes) {
  const node = document.createElementNS('http://www.w3.org/2000/svg', tag)
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value)
  return node
}

/** Rounds up to a round number whose half is also round, because the axis labels both. */
function roundUp(value) {
  const magnitude = 10 ** Math.floor(Math.log10(value))
  return magnitude * [1, 2, 3, 4, 6, 8, 10].find((step) => step * magnitude >= value * 0.999)
}

/** The legend shows the latest sample, or the one that the user picks with the pointer or the arrow keys. */
export class Plot {
  #options
  #samples = []
  #chosen
  #span = SPAN_STEP
  #legend = element('p', { class: 'legend' })
  #yAxis = element('div', { class: 'y-axis', 'aria-hidden': 'true' })
  #xAxis = element('div', { class: 'x-axis', 'aria-hidden': 'true' })
  #canvas = shape('svg', { viewBox: '0 0 100 100', preserveAspectRatio: 'none', role: 'img', tabindex: '0' })
  #empty

  /** Each of `series` is `{ key, label, colour }`. The scale reaches at least `minScale`. */
  constructor(card, options) {
    this.#options = options
    this.#empty = empty(options.whenEmpty)
    const canvas = this.#canvas
    card.append(this.#legend, element('div', { class: 'plot' }, this.#yAxis, canvas, this.#xAxis, this.#empty))
    canvas.setAttribute('aria-label', `${card.querySelector('h2').textContent} over time. Arrow keys move through it.`)
    canvas.addEventListener('pointermove', ({ clientX }) => {
      const { left, width } = canvas.getBoundingClientRect()
      const distance = (sample) => Math.abs(this.#x(sample) - ((clientX - left) / width) * 100)
      this.#choose(this.#samples.toSorted((a, b) => distance(a) - distance(b))[0])
    })
    canvas.addEventListener('keydown', ({ key }) => {
      const step = { ArrowLeft: -1, ArrowRight: 1 }[key]
      const at = this.#samples.indexOf(this.#chosen ?? this.#samples.at(-1))
      if (step) this.#choose(this.#samples[Math.max(0, at + step)])
    })
    for (const name of ['pointerleave', 'blur']) canvas.addEventListener(name, () => this.#choose(undefined))
    this.#draw()
  }

  show(samples) {
    this.#samples = samples
    const covered = samples.length > 0 ? this.#ago(samples[0]) : 0
    this.#span = Math.max(1, Math.ceil(covered / SPAN_STEP)) * SPAN_STEP
    this.#choose(samples.includes(this.#chosen) ? this.#chosen : undefined)
  }

  #choose(sample) {
    this.#chosen = sample
    // Screen readers announce the legend only while the user is stepping through samples.
    this.#legend.setAttribute('aria-live', sample ? 'polite' : 'off')
    this.#draw()
  }

  #ago(sample) {
    return this.#samples.at(-1).time - sample.time
  }

  #x(sample) {
    return 100 - (this.#ago(sample) / this.#span) * 100
  }

  #draw() {
    const { series, format, minScale } = this.#options
    const chosen = this.#chosen
    const values = series.flatMap(({ key }) => this.#samples.map((sample) => sample[key])).filter(Number.isFinite)
    const top = roundUp(Math.max(minScale, ...values))
    const read = chosen ?? this.#samples.at(-1)
    const spans = (...texts) => texts.map((text) => element('span', {}, text))
    const readings = series.map(({ key, label, colour }) =>
      element('span', { class: colour }, element('b', {}, format(read?.[key])), ` ${label}`),
    )
    fill(this.#legend, readings)
    fill(this.#yAxis, spans(format(top), format(top / 2), '0'))
    const when = chosen ? `reading: ${duration(this.#ago(chosen) / 1000)} ago` : ''
    fill(this.#xAxis, spans(`${duration(this.#span / 1000)} ago`, when, 'now'))
    this.#empty.hidden = values.length > 0
    fill(
      this.#canvas,
      shape('path', { d: 'M0 0H100M0 50H100M0 100H100' }),
      series.flatMap((one) => this.#paths(one, top)),
      chosen && shape('path', { class: 'cursor', d: `M${this.#x(chosen)} 0V100` }),
    )
  }

  /** The line has a gap where a value is missing. An isolated value is drawn as a dot. */
  #paths({ key, colour }, top) {
    const runs = [[]]
    for (const sample of this.#samples) {
      if (Number.isFinite(sample[key])) runs.at(-1).push([this.#x(sample), 100 - (sample[key] / top) * 100])
      else runs.push([])
    }
    const drawn = runs.filter((run) => run.length > 0)
    const line = (run) => `M${run.join('L')}h0`
    const area = (run) => `${line(run)}V100H${run[0][0]}Z`
    return [
      shape('path', { class: `area ${colour}`, d: drawn.map(area).join('') }),
      shape('path', { class: `line ${colour}`, d: drawn.map(line).join('') }),
    ]
  }
}

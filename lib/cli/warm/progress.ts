import { formatNumber } from '../format.js'

const WIDEST_BAR = 40

/** A bar on standard error, if that is a terminal. */
export class Progress {
  readonly #stream = process.stderr
  readonly #isShown = Boolean(process.stderr.isTTY) && process.env.TERM !== 'dumb'

  show(done: number, total: number, things: string): void {
    const label = ` ${formatNumber(done).padStart(formatNumber(total).length)} of ${formatNumber(total)} ${things}`
    // A line that wrapped could not be drawn over.
    const width = Math.max(0, Math.min(WIDEST_BAR, (this.#stream.columns || 80) - label.length - 1))
    this.#draw('█'.repeat(Math.floor((width * done) / total)).padEnd(width, '░') + label)
  }

  clear(): void {
    this.#draw('')
  }

  #draw(line: string): void {
    if (!this.#isShown) return
    this.#stream.cursorTo(0)
    this.#stream.write(line)
    this.#stream.clearLine(1)
  }
}

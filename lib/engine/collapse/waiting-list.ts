import type { Waiter } from '../../origin/origin.js'

/** The clients that wait for a fill's answer. It keeps nothing of those who leave, however long the origin takes. */
export class WaitingList {
  /** Whether the answer has come. */
  dismissed = false
  readonly #waiting = new Map<Waiter, () => void>()
  readonly #onDeserted: () => void

  /** `onDeserted` runs when the last client leaves before the answer. */
  constructor(onDeserted: () => void) {
    this.#onDeserted = onDeserted
  }

  get members(): Iterable<Waiter> {
    return this.#waiting.keys()
  }

  /** Resolves when the answer has come, or the client has left. */
  join(client: Waiter): Promise<void> {
    return new Promise((resolve) => {
      if (this.dismissed) return resolve()
      const letGo = () => {
        client.gone.off(onGone)
        this.#waiting.delete(client)
        resolve()
      }
      const onGone = () => {
        letGo()
        if (this.#waiting.size === 0) this.#onDeserted()
      }
      this.#waiting.set(client, letGo)
      client.gone.onCancel(onGone)
    })
  }

  dismiss(): void {
    this.dismissed = true
    for (const letGo of this.#waiting.values()) letGo()
  }
}

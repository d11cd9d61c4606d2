// Finds the master through Redis Sentinel, and notices when it moves.
import { ignore } from '../../util/time-limit.js'
import { messageOf } from '../tiers/health.js'
import { Connection } from './connection.js'

const POLL_INTERVAL_MS = 1000
const COMMAND_TIMEOUT_MS = 1000

/**
 * Polls the sentinels for the master's address. Larder does not use the Redis client's own Sentinel support, because
 * that replays commands after a failover, prints to the console, and cannot be closed while it is connecting.
 */
export class Sentinels {
  readonly #name: string
  /** The sentinel that answered most recently comes first. */
  #sentinels: { url: string; connection: Connection }[]
  readonly #timer: NodeJS.Timeout
  readonly #onMove: () => void
  #master: string | undefined
  #asking: Promise<string> | undefined

  constructor({ name, nodes }: { name: string; nodes: readonly string[] }, onMove: () => void) {
    this.#name = name
    this.#onMove = onMove
    // The password in a URL is the master's. A sentinel may or may not require it, so both ways are tried.
    this.#sentinels = nodes.flatMap((url) =>
      [...new Set([sentinelUrl(url, true), sentinelUrl(url, false)])].map((own) => ({
        url,
        connection: new Connection(async () => ({ url: own }), COMMAND_TIMEOUT_MS),
      })),
    )
    this.#timer = setInterval(() => this.master().catch(ignore), POLL_INTERVAL_MS).unref()
  }

  /** Returns the master's URL, with the scheme, credentials and database from the URL of the sentinel that answered. */
  master(): Promise<string> {
    this.#asking ??= this.#ask().finally(() => {
      this.#asking = undefined
    })
    return this.#asking
  }

  close(): void {
    clearInterval(this.#timer)
    for (const { connection } of this.#sentinels) connection.close()
  }

  async #ask(): Promise<string> {
    const problems = new Set<string>()
    for (const sentinel of this.#sentinels) {
      try {
        const address = await sentinel.connection.send('', ['SENTINEL', 'get-master-addr-by-name', this.#name])
        if (!Array.isArray(address)) throw new Error(`it knows no master named "${this.#name}"`)
        const [host = '', port] = address.map(String)
        const master = new URL(sentinel.url)
        master.host = `${host.includes(':') ? `[${host}]` : host}:${port}`
        this.#sentinels = [sentinel, ...this.#sentinels.filter((each) => each !== sentinel)]
        if (this.#master !== undefined && this.#master !== master.host) this.#onMove()
        this.#master = master.host
        return master.href
      } catch (error) {
        sentinel.connection.drop()
        problems.add(messageOf(error))
      }
    }
    throw new Error(`no sentinel named the master: ${[...problems].join('; ')}`)
  }
}

function sentinelUrl(address: string, withCredentials: boolean): string {
  const url = new URL(address)
  url.port ||= '26379'
  url.pathname = ''
  if (!withCredentials) Object.assign(url, { username: '', password: '' })
  return url.href
}

import cluster, { type Worker } from 'node:cluster'
import { LarderError } from '../../config/error.js'
import type { Addresses } from '../instance.js'
import type { Settings } from '../settings.js'
import { Channel, type PrimaryCalls, type WorkerCalls } from './channel.js'

const PULSE_MS = 1000
/** Counted in pulses and not by the clock, so that a machine which was suspended does not lose its workers. */
const MOST_SILENT_PULSES = { loading: 60, started: 15, serving: 5, ended: 0 }

export interface MemberOptions {
  /** The settings that are running at the moment of the call. */
  settings(): Settings
  handlers: Omit<PrimaryCalls, 'hello'>
}

/** One worker process, as the primary sees it. One that stops responding is killed, so every call to it settles. */
export class Member {
  readonly channel: Channel<PrimaryCalls, WorkerCalls>
  /** Rejects if it cannot listen, or ends first. */
  readonly listening: Promise<Addresses>
  /** Resolves with how it ended, in words. */
  readonly ended: Promise<string>
  /** From `started` on it has a cache, and must hear of every purge and reload. */
  state: 'loading' | 'started' | 'serving' | 'ended' = 'loading'
  readonly #worker: Worker
  #silentPulses = 0
  #killedFor: string | undefined

  constructor({ settings, handlers }: MemberOptions) {
    const worker = cluster.fork()
    this.#worker = worker
    let onHello = () => {}
    this.channel = new Channel<PrimaryCalls, WorkerCalls>(worker, { ...handlers, hello: async () => onHello() })
    const pulse = setInterval(() => this.#checkPulse(), PULSE_MS)

    this.ended = new Promise<string>((resolve) => {
      worker.once('exit', (code, signal) => resolve(signal ? `was ended by ${signal}` : `exited with code ${code}`))
      // With no pid it never ran. Any other error is a broken pipe to a process that is about to exit.
      worker.on('error', (error) => this.pid === undefined && resolve(`could not be started: ${error.message}`))
    }).then((how) => {
      clearInterval(pulse)
      this.state = 'ended'
      const story = `Worker ${this.pid ?? ''} ${this.#killedFor ?? how}`
      this.channel.close(new LarderError('runtime', story))
      return story
    })

    this.listening = new Promise<Addresses>((resolve, reject) => {
      onHello = () => {
        if (this.state !== 'loading') return
        this.#enter('started')
        resolve(this.channel.call('start', settings()))
      }
      void this.ended.then((story) => reject(new LarderError('runtime', story)))
    }).then((addresses) => {
      if (this.state === 'started') this.#enter('serving')
      return addresses
    })
  }

  get pid(): number | undefined {
    return this.#worker.process.pid
  }

  /** Resolves once the process is gone, and its cache with it. `why` continues "Worker 123 …". */
  kill(why: string): Promise<string> {
    this.#killedFor ??= why
    this.#worker.process.kill('SIGKILL')
    return this.ended
  }

  /** The silence of a slow start must not count against the shorter limit of the next state. */
  #enter(state: Member['state']): void {
    this.state = state
    this.#silentPulses = 0
  }

  #checkPulse(): void {
    const most = MOST_SILENT_PULSES[this.state]
    if (this.#silentPulses++ >= most) void this.kill(`was killed after not responding for ${most} seconds`)
    else if (this.state !== 'loading') {
      const heard = () => {
        this.#silentPulses = 0
      }
      this.channel.call('ping', null).then(heard, () => {})
    }
  }
}

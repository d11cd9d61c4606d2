import { once } from 'node:events'
import { connect } from 'node:net'
import { Pool } from 'undici'
import { startCommand } from '../../test/support/command.js'
import { usageOf } from '../../test/support/processes.js'
import { startOrigin } from './origin.js'

export const MB = 1024 * 1024

/** The most resident memory that the command may take with this budget. */
export const allowance = (budget) => 1.25 * budget + 200 * MB

/** The command with a cache of `budget` bytes, and the clients that the workloads are made of. */
export async function startLab(scope, { budget, env }) {
  const config = { origin: await startOrigin(scope), caches: { default: { memory: budget } } }
  const { url, admin, child } = await startCommand(scope, config, { env })
  const pool = new Pool(url, { maxHeaderSize: 128 * 1024 })
  const sockets = []
  scope.teardown(() => Promise.all([pool.destroy(), ...sockets.map((socket) => socket.destroy())]))

  /** Reads an answer, or `most` bytes of it, and keeps none. Anything but 200 is an error. */
  function get(path, { headers, most = Number.POSITIVE_INFINITY } = {}) {
    return new Promise((resolve, reject) => {
      let length = 0
      const handler = {
        onRequestStart() {},
        onResponseStart(controller, status) {
          if (status !== 200) controller.abort(new Error(`${status} for ${path.slice(0, 80)}`))
        },
        onResponseData(controller, chunk) {
          length += chunk.length
          if (length >= most) controller.abort(new Error('That is enough.'))
        },
        onResponseEnd: () => resolve(length),
        onResponseError: (_, error) => (length >= most ? resolve(length) : reject(error)),
      }
      pool.dispatch({ method: 'GET', path, headers: { host: 'shop.test', ...headers } }, handler)
    })
  }

  /** Opens a connection that stays open. With a path, it asks for that and reads only the first bytes. */
  async function stall(path) {
    const onread = { buffer: Buffer.alloc(256), callback: () => socket.emit('answered') && false }
    const socket = connect({ port: new URL(url).port, host: '127.0.0.1', onread }).on('error', () => {})
    sockets.push(socket)
    await once(socket, 'connect')
    if (path === undefined) return
    socket.write(`GET ${path} HTTP/1.1\r\nHost: shop.test\r\n\r\n`)
    await once(socket, 'answered')
  }

  return {
    budget,
    get,
    stall,
    /** Lets the stalled clients go. */
    hangUp: () => sockets.splice(0).map((socket) => socket.destroy()),
    peak: () => usageOf(child.pid).peak,
    /** The figures of the memory tier. */
    held: async () => JSON.parse((await admin.get('/stats')).text).caches[0].tiers[0],
  }
}

/** Calls `step` with each number from `from` up to `to`, `atOnce` at a time. */
export async function repeat({ from = 0, to, atOnce }, step) {
  let next = from
  const work = async () => {
    while (next < to) await step(next++)
  }
  await Promise.all(Array.from({ length: atOnce }, work))
}

// The process that holds the database open. DiskStore starts it, and it ends when that goes away.
import { Worker } from 'node:worker_threads'
import { open } from 'lmdb'
import { atMost, ignore } from '../../util/time-limit.js'
import { messageOf } from '../tiers/health.js'
import { DiskEntries } from './disk-entries.js'
import { DiskLog } from './disk-log.js'
import { identityOf } from './folder.js'
import type { Call, DiskReply, Input, Operations, Output } from './protocol.js'

type Handlers = { [Name in keyof Operations]: (input: Input<Name>) => Output<Name> | Promise<Output<Name>> }

const [folder = '', identity, size] = process.argv.slice(2)
const SIGNS_OF_DAMAGE = /MDB_(?:INVALID|CORRUPTED|PAGE_NOTFOUND|VERSION_MISMATCH|PANIC|INCOMPATIBLE|BAD_TXN|PROBLEM)/

const CLOSE_MS = 1000

/** Called after the work, since what was read from or written to a database that has been replaced counts for nothing. */
function isReplaced(): boolean {
  return identityOf(folder) !== identity
}

async function failure({ id, name, input }: Call, error: unknown): Promise<DiskReply> {
  // LMDB gives the cause of a failed commit as a promise of its own.
  const cause = await Promise.resolve(Object(error).commitError).catch((commitError) => commitError)
  const message = messageOf(cause ?? error)
  const unreadable = SIGNS_OF_DAMAGE.test(message) || error instanceof SyntaxError || error instanceof TypeError
  // A database that cannot take a purge, as on a full disk, would bring back what the purge was to remove.
  const lostPurge = database !== undefined && name === 'exchange' && (input as Input<'exchange'>).append.length > 0
  return { id, error: message, fault: unreadable || lostPurge ? 'damaged' : undefined }
}

function openDatabase() {
  // Without overlapping, a commit resolves only once it is on the disk.
  const root = open({ path: folder, noSubdir: false, overlappingSync: false, maxReaders: 1024 })
  const entries = new DiskEntries(root, Number(size))
  const log = new DiskLog(root)
  const handlers: Handlers = {
    get: (address) => entries.get(address),
    put: (encoded) => entries.put(encoded),
    prolong: (change) => entries.prolong(change, change.endsAt),
    remove: (address) => entries.remove(address),
    reclaim: (purge) => entries.reclaim(purge),
    sweep: (now) => entries.sweep(now),
    exchange: (exchange) => log.exchange(exchange),
    forget: () => log.forget(),
  }
  return { root, entries, handlers }
}

let database: ReturnType<typeof openDatabase> | undefined

async function answer(call: Call): Promise<DiskReply> {
  const { id, name, input } = call
  try {
    const opening = database === undefined
    database ??= openDatabase()
    // Otherwise a read could come from before another process's last commit.
    database.root.resetReadTxn()
    const output = await database.handlers[name](input as never)
    if ((opening || name === 'exchange' || name === 'sweep') && isReplaced())
      return { id, error: 'the database was removed', fault: 'replaced' }
    return { id, output, totals: database.entries.totals() }
  } catch (error) {
    return failure(call, error)
  }
}

/** An orderly exit joins LMDB's writing thread, which may be waiting for this one. A commit is atomic, so this is safe. */
async function end(): Promise<void> {
  if (database) await atMost(CLOSE_MS, database.root.close())
  process.kill(process.pid, 'SIGKILL')
}

process.on('message', async (call: Call) => process.send?.(await answer(call), undefined, undefined, ignore))
process.on('disconnect', end)
new Worker(new URL('./watchdog.js', import.meta.url)).on('error', ignore).unref()
// A failed commit also rejects promises that are LMDB's own.
process.on('unhandledRejection', ignore)
// A signal to the whole group is for the parent, which has writes to finish first.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, ignore)

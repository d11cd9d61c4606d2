// The process that holds the database open. DiskStore starts it, and it ends when that goes away.
import { open } from 'lmdb'
import { messageOf } from '../tiers/health.js'
import { DiskEntries } from './disk-entries.js'
import { DiskLog } from './disk-log.js'
import { identityOf } from './folder.js'
import { type Answer, type Call, DAMAGED, type Input, type Operations, type Output, REPLACED } from './protocol.js'

type Handlers = { [Name in keyof Operations]: (input: Input<Name>) => Output<Name> | Promise<Output<Name>> }

const [folder = '', identity, size] = process.argv.slice(2)
const SIGNS_OF_DAMAGE = /MDB_(?:INVALID|CORRUPTED|PAGE_NOTFOUND|VERSION_MISMATCH|PANIC|INCOMPATIBLE|BAD_TXN|PROBLEM)/

/** `process.exit` would wait for LMDB's writing thread, which may be waiting for this one. A commit is atomic. */
function end(code: number): never {
  process.removeAllListeners('exit')
  return (process as NodeJS.Process & { reallyExit(code: number): never }).reallyExit(code)
}

/** Another worker, or an operator, may have thrown this database away. What is written to it then counts for nothing. */
function checkIdentity(): void {
  if (identityOf(folder) !== identity) end(REPLACED)
}

/** LMDB gives the cause of a failed commit as a promise of its own. */
async function describe(error: unknown): Promise<string> {
  const cause = await Promise.resolve(Object(error).commitError).catch((commitError) => commitError)
  const message = messageOf(cause ?? error)
  if (SIGNS_OF_DAMAGE.test(message) || error instanceof SyntaxError || error instanceof TypeError) end(DAMAGED)
  return message
}

function openDatabase() {
  // Without overlapping, a commit resolves only once it is on the disk.
  const root = open({ path: folder, noSubdir: false, overlappingSync: false, maxReaders: 1024 })
  checkIdentity()
  root.readerCheck()
  const entries = new DiskEntries(root, Number(size))
  const log = new DiskLog(root)
  const handlers: Handlers = {
    get: (address) => entries.get(address),
    put: (parcel) => entries.put(parcel),
    prolong: (change) => entries.prolong(change, change.endsAt),
    remove: (address) => entries.remove(address),
    reclaim: (purge) => entries.reclaim(purge),
    sweep(now) {
      checkIdentity()
      return entries.sweep(now)
    },
    async exchange(exchange) {
      // A database that cannot take a purge, as on a full disk, must not be used again.
      const page = await log
        .exchange(exchange)
        .catch((error) => (exchange.append.length > 0 ? end(DAMAGED) : Promise.reject(error)))
      if (exchange.append.length > 0) checkIdentity()
      return page
    },
    forget: () => log.forget(),
  }
  return { root, entries, handlers }
}

let database: ReturnType<typeof openDatabase> | undefined

async function answer({ id, name, input }: Call): Promise<Answer> {
  try {
    database ??= openDatabase()
    // Otherwise a read could come from before another process's last commit.
    database.root.resetReadTxn()
    const output = await database.handlers[name](input as never)
    return { id, output, totals: database.entries.totals() }
  } catch (error) {
    return { id, error: await describe(error) }
  }
}

process.on('message', async (call: Call) => process.send?.(await answer(call), undefined, undefined, () => {}))
process.on('disconnect', () => end(0))
process.on('unhandledRejection', describe)
// A signal to the whole group is for the parent, which has writes to finish first.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => {})
if (!process.connected) end(0)

import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { open } from 'lmdb'
import t from 'tap'
import { createFolder, runCommand, startCommand } from '../support/command.js'
import { diskProcessOf, hasEnded, needsProc } from '../support/processes.js'
import { barrier, until } from '../support/waiting.js'
import { entryFor, hard, openCache, url } from './support/entries.js'

// These mostly wait for deadlines.
t.jobs = 5

t.test('a disk process that hangs is replaced, and gets the purge that it missed', { ...needsProc }, async (t) => {
  const disk = { path: createFolder(t) }
  const store = await openCache(t, { disk })
  await Promise.all([store.put('/purged'), store.put('/kept')])
  process.kill(diskProcessOf(process.pid, disk.path), 'SIGSTOP')
  await t.rejects(store.purge(hard(url('/purged'))), /no answer/)
  await until(() => store.text('/kept'), { timeout: 60_000 })
  t.equal(await store.text('/purged'), undefined)
})

t.test('a disk that is closed with a purge unwritten is emptied', { ...needsProc }, async (t) => {
  const disk = { path: createFolder(t) }
  const first = await openCache(t, { disk })
  await first.put('/purged')
  process.kill(diskProcessOf(process.pid, disk.path), 'SIGSTOP')
  await Promise.all([t.rejects(first.purge(hard(url('/purged')))), first.cache.close()])
  t.match(first.problems.join(), /was closed with purges .* emptied/)
  t.equal(await (await openCache(t, { disk })).text('/purged'), undefined)
})

t.test('a disk process that is blocked on the database ends with its parent', { ...needsProc }, async (t) => {
  const disk = { path: createFolder(t) }
  const database = open({ path: join(disk.path, 'larder-1'), noSubdir: false, overlappingSync: false })
  const [locked, released] = [barrier(), barrier()]
  const held = database.transaction(() => locked.open() ?? released)
  t.teardown(() => released.open() ?? held.then(() => database.close()))
  await locked
  const node = await startCommand(t, { origin: 'http://127.0.0.1:1', caches: { default: { disk } } })
  const pid = diskProcessOf(node.child.pid, disk.path)
  await node.stop('SIGKILL')
  t.ok(await until(() => hasEnded(pid)))
})

t.test('a disk that is left open keeps no process alive', async (t) => {
  const script = fileURLToPath(new URL('support/open-and-close.js', import.meta.url))
  const settings = JSON.stringify({ disk: { path: createFolder(t) } })
  t.match(await runCommand(t, [settings, 'leave open'], { script }), { code: 0, stderr: /^$/ })
})

t.test('a purge goes ahead of waiting writes, which do not undo it', async (t) => {
  const store = await openCache(t, { disk: { path: createFolder(t) } })
  let written = 0
  const write = (at) => store.cache.backing.write(entryFor(`/${at}`, { now: store.clock.now() })).then(() => written++)
  const writes = Array.from({ length: 2000 }, (_, at) => write(at))
  await store.purge(hard(url('/1998')))
  t.ok(written < writes.length, `after ${written} writes`)
  await Promise.all(writes)
  await until(() => store.text('/1999'))
  t.equal(await store.text('/1998'), undefined)
})

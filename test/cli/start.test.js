import t from 'tap'
import { startCommand } from '../support/command.js'
import { startOrigin } from '../support/origin.js'

t.test('start serves from the config in its folder, and exits 0 on SIGTERM', async (t) => {
  const origin = await startOrigin(t)
  const { get, stop } = await startCommand(t, { origin: origin.url })
  t.ok((await get('/a')).stored)
  t.ok((await get('/a')).hit)
  t.equal((await stop()).code, 0)
})

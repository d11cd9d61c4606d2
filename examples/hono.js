// Hono on Node.js: the whole app, wrapped. Ask twice, and look at Cache-Status.
import { createServer } from 'node:http'
import { getRequestListener } from '@hono/node-server'
import { Hono } from 'hono'
import { createLarder } from 'larder-proxy'

const larder = createLarder({ rules: [{ path: '/products/:id', ttl: '1h' }] }).on('error', console.error)
const app = new Hono()

app.get('/products/:id', (c) => c.json({ id: c.req.param('id'), madeAt: performance.now() }))
app.put('/products/:id', async (c) => c.json(await c.req.json()))

const server = createServer(larder.wrap(getRequestListener(app.fetch))).listen(
  process.env.PORT ?? 3000,
  '127.0.0.1',
  () => {
    console.log(`http://127.0.0.1:${server.address().port}/products/7`)
  },
)

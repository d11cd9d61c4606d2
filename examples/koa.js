// Koa: the whole app, wrapped. Ask twice, and look at Cache-Status.
import { createServer } from 'node:http'
import Koa from 'koa'
import { createLarder } from 'larder-proxy'

const larder = createLarder({ rules: [{ path: '/products/:id', ttl: '1h' }] }).on('error', console.error)
const app = new Koa()

app.use((ctx) => {
  ctx.body = { id: ctx.path.split('/').at(-1), madeAt: performance.now() }
})

const server = createServer(larder.wrap(app.callback())).listen(process.env.PORT ?? 3000, '127.0.0.1', () => {
  console.log(`http://127.0.0.1:${server.address().port}/products/7`)
})

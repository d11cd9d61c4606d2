// Fastify: the whole app, wrapped in its server factory. Ask twice, and look at Cache-Status.
import { createServer } from 'node:http'
import Fastify from 'fastify'
import { createLarder } from 'larder-proxy'

const larder = createLarder({ rules: [{ path: '/products/:id', ttl: '1h' }] }).on('error', console.error)
const app = Fastify({ serverFactory: (handler) => createServer(larder.wrap(handler)) })

app.get('/products/:id', (request) => ({ id: request.params.id, madeAt: performance.now() }))
app.put('/products/:id', (request) => request.body)
app.addHook('onClose', () => larder.close())

const address = await app.listen({ port: Number(process.env.PORT ?? 3000), host: '127.0.0.1' })
console.log(`${address}/products/7`)

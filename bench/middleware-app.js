// The app that bench/middleware.js measures: the same page behind each cache, and behind none.
import apicache from 'apicache'
import express from 'express'
import { createLarder } from 'larder-proxy'

const products = Array.from({ length: 16 }, (_, id) => ({ id, name: `Product ${id}`, price: id * 3, inStock: true }))
const show = (_req, res) => res.json({ products, note: 'A page of about one kilobyte.'.repeat(4) })
const bytes = Buffer.alloc(1024, 'x')
const larder = createLarder()

const app = express()
app.get('/apicache', apicache.middleware('1 hour'), show)
app.get('/larder', larder.middleware({ ttl: '1h' }), show)
app.get('/bypass', larder.middleware({ bypass: true }), show)
app.get('/uncached', show)
app.get('/floor', (_req, res) => res.end(bytes))

const server = app.listen(0, '127.0.0.1', () => process.send(server.address().port))
process.on('message', () => process.send(process.cpuUsage())).on('disconnect', () => process.exit())

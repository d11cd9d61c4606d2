// Uses a cache with the settings given as JSON, closes it, and prints which clients were loaded. It must then exit.
import { createRequire } from 'node:module'
import { hard, openCache, url } from './entries.js'

const store = await openCache({ teardown() {} }, JSON.parse(process.argv[2]))
await store.put('/a')
await store.cache.purge(hard(url('/b')))
await store.cache.close()
const loaded = Object.keys(createRequire(import.meta.url).cache)
console.log(['redis', 'lmdb'].filter((name) => loaded.some((file) => file.includes(`@${name}`))).join())
setTimeout(() => console.error('Still running:', process.getActiveResourcesInfo()), 1000).unref()

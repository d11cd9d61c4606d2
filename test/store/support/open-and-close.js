// Uses a cache with the settings given as JSON, closes it unless told not to, and prints which clients were loaded.
// It must then exit.
import { createRequire } from 'node:module'
import { hard, openCache, url } from './entries.js'

const store = await openCache({ teardown() {} }, JSON.parse(process.argv[2]), { down: true })
await store.put('/a')
await store.cache.purge(hard(url('/b')))
if (process.argv[3] !== 'leave open') await store.cache.close()
const loaded = Object.keys(createRequire(import.meta.url).cache)
console.log(['redis', 'lmdb'].filter((name) => loaded.some((file) => file.includes(`@${name}`))).join())
setTimeout(() => console.error('Still running:', process.getActiveResourcesInfo()), 1000).unref()

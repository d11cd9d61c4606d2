// The second half of the build: copies what tsc does not compile, and makes the command executable.
import { chmodSync, cpSync } from 'node:fs'
import { fileURLToPath } from 'node:url'

const inProject = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url))

cpSync(inProject('lib'), inProject('dist/lib'), { recursive: true, filter: (path) => !path.endsWith('.ts') })
chmodSync(inProject('dist/bin/larder.js'), 0o755)

// Installs the package outside the checkout, from a `tarball` or from its `git` URL, and gets a hit from it.
import assert from 'node:assert/strict'
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { tmpdir } from 'node:os'
import { delimiter, join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { freePorts } from '../test/support/command.js'
import { until } from '../test/support/waiting.js'

const COMPILERS = ['cc', 'c++', 'gcc', 'g++', 'clang', 'clang++', 'make', 'node-gyp']

const kind = process.argv[2]
assert(['tarball', 'git'].includes(kind), 'Usage: node scripts/check-install.js tarball|git')
const folder = mkdtempSync(join(tmpdir(), 'larder-install-'))
const app = join(folder, 'app')
const compilerWasCalled = join(folder, 'compiler-was-called')

function packTarball() {
  execFileSync('npm', ['pack', '--pack-destination', folder], { stdio: 'pipe' })
  const tarball = readdirSync(folder).find((name) => name.endsWith('.tgz'))
  return join(folder, tarball)
}

/** Every compiler on this PATH fails and leaves a mark, as npm would pass over an optional package that failed to build. */
function withoutCompilers() {
  const tools = join(folder, 'tools')
  mkdirSync(tools)
  const script = `#!/bin/sh\ntouch '${compilerWasCalled}'\nexit 1\n`
  for (const name of COMPILERS) writeFileSync(join(tools, name), script, { mode: 0o755 })
  return { ...process.env, PATH: tools + delimiter + process.env.PATH }
}

function install(source) {
  mkdirSync(app)
  writeFileSync(join(app, 'package.json'), '{ "private": true, "type": "module" }')
  const env = withoutCompilers()
  execFileSync('npm', ['install', '--no-audit', '--no-fund', source], { cwd: app, env, stdio: 'pipe' })
  assert(!existsSync(compilerWasCalled), 'The install called a compiler')
  for (const file of ['LICENSE', 'schema.json', 'docs/openapi.json'])
    assert(existsSync(join(app, 'node_modules/larder-proxy', file)), `${file} is not in the package`)
}

/** With a disk tier, so that the prebuilt native code is loaded too. */
async function getHit() {
  const origin = createServer((_request, response) => response.end('hello')).listen(0, '127.0.0.1')
  await once(origin, 'listening')
  const [proxy, admin] = (await freePorts(2)).map((port) => `127.0.0.1:${port}`)
  writeFileSync(join(app, 'proxy.config.json'), JSON.stringify({ caches: { default: { disk: { path: 'cache' } } } }))
  const flags = ['--origin', `127.0.0.1:${origin.address().port}`, '--listen', proxy, '--admin', admin, '--ttl', '1m']
  const larder = spawn(join(app, 'node_modules/.bin/larder'), flags, {
    cwd: app,
    stdio: ['ignore', 'ignore', 'inherit'],
  })
  const exited = once(larder, 'exit')
  try {
    const miss = await until(() => fetch(`http://${proxy}/`).catch(() => undefined))
    assert.equal(await miss.text(), 'hello')
    const hit = await fetch(`http://${proxy}/`)
    assert.match(hit.headers.get('cache-status'), /^Larder; hit/)
    assert.equal(await hit.text(), 'hello')
    const dashboard = await until(() => fetch(`http://${admin}/`).catch(() => undefined))
    assert.match(await dashboard.text(), /<!doctype html>/i, 'The dashboard is not in the package')
    assert(readdirSync(join(app, 'cache')).length > 0, 'The disk tier did not open')
  } finally {
    larder.kill('SIGTERM')
    origin.close()
  }
  assert.deepEqual(await exited, [0, null])
}

try {
  install(kind === 'git' ? `git+${pathToFileURL(process.cwd())}` : packTarball())
  await getHit()
  const program = `import { createLarder } from 'larder-proxy'; await createLarder({}).close()`
  execFileSync(process.execPath, ['--input-type=module', '-e', program], { cwd: app, stdio: 'pipe' })
  console.log('installed with no compiler, and served a hit')
} finally {
  rmSync(folder, { recursive: true, force: true })
}

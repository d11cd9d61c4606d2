// Reads and checks the listener's TLS certificate and key.
import { createPrivateKey, X509Certificate } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { createSecureContext } from 'node:tls'
import type { Config } from '../config/config.js'
import { LarderError } from '../config/error.js'

/** A chain and its private key, as PEM. */
export interface Certificate {
  cert: string
  key: string
}

/** Reads and checks the files of `tls`. Throws a `LarderError` that names the one at fault. */
export function readCertificate({ tls }: Config): Certificate | undefined {
  if (tls === undefined) return undefined
  const cert = attempt(`tls.cert: ${tls.cert} cannot be read`, () => readFileSync(tls.cert, 'utf8'))
  const key = attempt(`tls.key: ${tls.key} cannot be read`, () => readFileSync(tls.key, 'utf8'))
  const leaf = attempt(`tls.cert: ${tls.cert} is not a PEM certificate`, () => new X509Certificate(cert))
  // With no passphrase at all, OpenSSL would ask for one at the terminal.
  const privateKey = attempt(`tls.key: ${tls.key} is not an unencrypted PEM private key`, () =>
    createPrivateKey({ key, passphrase: '' }),
  )
  if (!leaf.checkPrivateKey(privateKey)) {
    throw new LarderError('config', `tls.key: ${tls.key} is not the key of the first certificate in ${tls.cert}`)
  }
  attempt(`tls.cert: ${tls.cert} cannot be used`, () => createSecureContext({ cert, key }))
  return { cert, key }
}

function attempt<Result>(problem: string, action: () => Result): Result {
  try {
    return action()
  } catch (cause) {
    const { code, reason, message } = cause as NodeJS.ErrnoException & { reason?: string }
    throw new LarderError('config', `${problem} (${reason ?? code ?? message})`, { cause })
  }
}

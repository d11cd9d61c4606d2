// Defines `LarderError`, the public error class.

/** Larder throws this for every expected failure. The message can be shown to a user, and `code` gives the kind. */
export class LarderError extends Error {
  override readonly name = 'LarderError'
  readonly code: 'config' | 'usage' | 'runtime' | 'purge-incomplete'

  constructor(code: LarderError['code'], message: string, options?: ErrorOptions) {
    super(message, options)
    this.code = code
  }
}

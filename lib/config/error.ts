/** Every error that Larder raises on purpose. Its message is fit to show to a person, and `code` says what kind it is. */
export class LarderError extends Error {
  override readonly name = 'LarderError'
  readonly code: 'config' | 'usage' | 'runtime' | 'purge-incomplete'

  constructor(code: LarderError['code'], message: string, options?: ErrorOptions) {
    super(message, options)
    this.code = code
  }
}

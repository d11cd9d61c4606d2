/** The header section of a message. It keeps case, order and repeats, and never changes. Look names up in lower case. */
export class Fields {
  /** Name, value, name, value, as latin1 text. */
  readonly lines: readonly string[]
  readonly #names: readonly string[]

  /** `names` are the lower-case names of `lines`, for callers that have them already. */
  constructor(lines: readonly string[], names: readonly string[] = lowerCaseNames(lines)) {
    this.lines = lines
    this.#names = names
  }

  get names(): readonly string[] {
    return this.#names
  }

  has(name: string): boolean {
    return this.#names.includes(name)
  }

  /** Every line of that name, combined as RFC 9110 §5.3 allows. */
  get(name: string): string | undefined {
    const first = this.#names.indexOf(name)
    if (first === -1) return undefined
    if (!this.#names.includes(name, first + 1)) return this.lines[first * 2 + 1]
    return this.all(name).join(name === 'cookie' ? '; ' : ', ')
  }

  all(name: string): string[] {
    const values: string[] = []
    for (let at = this.#names.indexOf(name); at !== -1; at = this.#names.indexOf(name, at + 1)) {
      values.push(this.lines[at * 2 + 1] as string)
    }
    return values
  }

  filter(keep: (name: string, value: string) => boolean): Fields {
    const lines: string[] = []
    const names: string[] = []
    this.#names.forEach((name, at) => {
      const value = this.lines[at * 2 + 1] as string
      if (!keep(name, value)) return
      lines.push(this.lines[at * 2] as string, value)
      names.push(name)
    })
    return names.length === this.#names.length ? this : new Fields(lines, names)
  }

  without(names: ReadonlySet<string>): Fields {
    return this.#names.some((name) => names.has(name)) ? this.filter((name) => !names.has(name)) : this
  }

  only(names: ReadonlySet<string>): Fields {
    return this.filter((name) => names.has(name))
  }

  plus(lines: readonly string[]): Fields {
    return lines.length === 0 ? this : new Fields(this.lines.concat(lines), this.#names.concat(lowerCaseNames(lines)))
  }

  /** Replaces every line of that name; `undefined` removes them. */
  with(name: string, value: string | undefined): Fields {
    const lowerName = name.toLowerCase()
    const rest = this.has(lowerName) ? this.filter((other) => other !== lowerName) : this
    return value === undefined ? rest : rest.plus([name, value])
  }

  toObject(): Record<string, string> {
    const combined = new Map<string, string>()
    this.#names.forEach((name, at) => {
      const value = this.lines[at * 2 + 1] as string
      const earlier = combined.get(name)
      combined.set(name, earlier === undefined ? value : `${earlier}${name === 'cookie' ? ';' : ','} ${value}`)
    })
    return Object.fromEntries(combined)
  }
}

function lowerCaseNames(lines: readonly string[]): string[] {
  const names: string[] = []
  for (let at = 0; at < lines.length; at += 2) names.push((lines[at] as string).toLowerCase())
  return names
}

/** The declared length of a body, if there is exactly one. */
export function contentLength(headers: Fields): number | undefined {
  const value = headers.get('content-length')
  return value !== undefined && /^\d+$/.test(value) ? Number(value) : undefined
}

/** The media type in lower case, without parameters. Empty if there is none. */
export function mediaType(headers: Fields): string {
  return (headers.get('content-type')?.split(/[;,]/, 1)[0] ?? '').trim().toLowerCase()
}

/** Name, value, name, value, as pairs. */
export function pairsOf(lines: readonly string[]): [string, string][] {
  return lines.flatMap((name, at): [string, string][] => (at % 2 === 0 ? [[name, lines[at + 1] as string]] : []))
}

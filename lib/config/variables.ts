import { type KeyPath, MOST_SHOWN, type Problem } from './problems.js'

export type Environment = Readonly<Record<string, string | undefined>>

/** A well-formed reference, or else a bare `${`. */
const REFERENCE = /\$\{(?:([A-Za-z_]\w*)(?::-([^{}]*))?\})?/g

/** A copy of parsed JSON with `${VAR}` and `${VAR:-fallback}` expanded in its strings, once, as a shell would. */
export function expandVariables(value: unknown, env: Environment, problems: Problem[], path: KeyPath = []): unknown {
  if (problems.length > MOST_SHOWN) return value
  if (typeof value === 'string') return expandText(value, env, (message) => problems.push({ path, message }))
  if (typeof value !== 'object' || value === null) return value
  const expand = (item: unknown, key: PropertyKey) => expandVariables(item, env, problems, [...path, key])
  if (Array.isArray(value)) return value.map(expand)
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, expand(item, key)]))
}

function expandText(text: string, env: Environment, report: (message: string) => void): string {
  return text.replace(REFERENCE, (_reference, name: string | undefined, fallback: string | undefined) => {
    if (name === undefined) {
      report('write a variable as ${NAME} or ${NAME:-fallback}, and not one inside another')
      return ''
    }
    const value = Object.hasOwn(env, name) ? env[name] : undefined
    if (fallback !== undefined) return value || fallback
    if (value === undefined) {
      report(`the environment variable ${name} is not set. Set it, or give a fallback: \${${name}:-value}`)
    }
    return value ?? ''
  })
}

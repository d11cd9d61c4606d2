// Caches the result of a function for each settings object.

/**
 * Makes `work` run once for each setting. Rules hold the very objects that they inherit from `defaults` or a template,
 * so a long list there then costs the same for 10,000 rules as for one.
 */
export function onceEach<Setting extends object, Result>(work: (setting: Setting) => Result) {
  const results = new WeakMap<Setting, Result>()
  return (setting: Setting): Result => {
    const result = results.get(setting) ?? work(setting)
    results.set(setting, result)
    return result
  }
}

// Small helpers that build the dashboard's DOM without ever parsing markup.

export const byId = (id) => document.getElementById(id)

/** Strings among the children become text, never markup. `false` and `undefined` are left out. */
export function element(tag, attributes = {}, ...children) {
  const node = document.createElement(tag)
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value)
  node.append(...present(children))
  return node
}

const present = (children) => children.flat().filter((child) => child !== false && child !== undefined)

/** Replaces the children of a node. */
export function fill(node, ...children) {
  node.replaceChildren(...present(children))
}

/**
 * Like `fill`, but does nothing if the content is unchanged. A redraw every second then neither clears the user's
 * selection nor makes a screen reader repeat itself.
 */
export function refresh(node, ...children) {
  const next = node.cloneNode()
  fill(next, ...children)
  if (!next.isEqualNode(node)) node.replaceChildren(...next.childNodes)
}

export const code = (text) => element('code', {}, text)
export const muted = (...children) => element('span', { class: 'muted' }, ...children)
export const empty = (text) => element('p', { class: 'empty' }, text)
/** A tone is `good`, `warn` or `bad`. */
export const badge = (text, tone = '') => element('span', { class: `badge ${tone}` }, text)
export const notice = (tone, ...children) => element('p', { class: `notice ${tone}` }, ...children)

export function button(text, attributes, onClick) {
  const node = element('button', { type: 'button', ...attributes }, text)
  node.addEventListener('click', onClick)
  return node
}

/** Draws a bar for a share from 0 to 1. Screen readers skip it, because the same number is shown beside it. */
export function bar(share, series) {
  const filled = element('span')
  filled.style.width = `${(Math.min(share, 1) * 100).toFixed(1)}%`
  return element('span', { class: `bar ${series}`, 'aria-hidden': 'true' }, filled)
}

/** `columns` maps each heading to a function from a row to its cell. The first column names the row. */
export function table(rows, columns) {
  const cells = (row) =>
    Object.entries(columns).map(([heading, cell], at) =>
      at === 0 ? element('th', { scope: 'row' }, cell(row)) : element('td', { 'data-label': heading }, cell(row)),
    )
  const headings = Object.keys(columns).map((heading) => element('th', { scope: 'col' }, heading))
  const body = rows.map((row) => element('tr', {}, cells(row)))
  return element('table', {}, element('thead', {}, element('tr', {}, headings)), element('tbody', {}, body))
}

/** Runs `action` in place of sending the form. */
export function onSubmit(coding, action) {
  coding.addEventListener('submit', (event) => {
    event.preventDefault()
    action()
  })
}

export const linesOf = (text) =>
  text
    .split('\n')
    .map((line) => line.trim())
    .filter(Boolean)

/** Shows a dialog, and resolves with whether it was closed by its "yes" button. */
export function ask(dialog) {
  dialog.showModal()
  return new Promise((resolve) => {
    dialog.onsubmit = ({ submitter }) => resolve(submitter.value === 'yes')
    // This event comes a frame late, when the dialog may be open again with another question.
    dialog.onclose = () => dialog.open || resolve(false)
  })
}

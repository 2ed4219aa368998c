// Building and updating elements. A string only ever becomes a text node or an attribute's value.

/** @typedef {Node | string | number | false | null | undefined} Child */

/**
 * @param {string} tag A name with any classes, such as `p.hint`.
 * @param {Record<string, any>} [attributes] `onclick` takes a function, and `data-key` keeps an element's identity.
 * @param {...(Child | Child[])} children
 */
export function h(tag, attributes = {}, ...children) {
  const [name, ...classes] = tag.split('.');
  const element = document.createElement(name);
  if (classes.length) element.className = classes.join(' ');
  for (const [key, value] of Object.entries(attributes)) {
    if (key === 'onclick') element.onclick = value;
    else if (value !== false && value !== undefined) element.setAttribute(key, value === true ? '' : value);
  }
  element.append(...nodes(children));
  return element;
}

/** @param {(Child | Child[])[]} children */
function nodes(children) {
  const present = children.flat().filter((child) => child || child === 0);
  return present.map((child) => (child instanceof Node ? child : new Text(String(child))));
}

/** @param {Node} node */
const keyOf = (node) => (node instanceof HTMLElement ? node.dataset.key : undefined);

/**
 * Gives `parent` these children, changing only what differs, so that focus, selection and scrolling survive.
 * @param {Element} parent
 * @param {...(Child | Child[])} children
 */
export function render(parent, ...children) {
  /** @type {Map<string, ChildNode[]>} */
  const spare = new Map();
  /** @param {Node} node */
  const kind = (node) => `${node.nodeName} ${keyOf(node)}`;
  for (const node of parent.childNodes) {
    if (!spare.get(kind(node))?.push(node)) spare.set(kind(node), [node]);
  }
  const wanted = nodes(children).map((node) => adopt(spare.get(kind(node))?.shift(), node));
  for (const node of [...spare.values()].flat()) node.remove();
  let next = parent.firstChild;
  for (const node of wanted) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/**
 * @param {Node | undefined} old
 * @param {Node} fresh
 */
function adopt(old, fresh) {
  if (!old) return fresh;
  if (old instanceof HTMLElement && fresh instanceof HTMLElement) {
    for (const name of old.getAttributeNames()) {
      // Whether a <details> is open is up to the reader.
      if (name !== 'open' && !fresh.hasAttribute(name)) old.removeAttribute(name);
    }
    for (const { name, value } of fresh.attributes) {
      if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    }
    old.onclick = fresh.onclick;
    render(old, [...fresh.childNodes]);
  } else if (old.nodeValue !== fresh.nodeValue) {
    old.nodeValue = fresh.nodeValue;
  }
  return old;
}

/**
 * An element that index.html has.
 * @param {string} selector
 * @param {ParentNode} [within]
 */
export const find = (selector, within = document) => /** @type {HTMLElement} */ (within.querySelector(selector));

/** @param {string} selector */
export const findForm = (selector) => /** @type {HTMLFormElement} */ (find(selector));

/**
 * @param {HTMLFormElement} form
 * @param {string} name
 */
export const field = (form, name) => /** @type {HTMLInputElement} */ (form.elements.namedItem(name));

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

/**
 * Runs a form's action, one at a time, and shows in the form why it failed.
 * @param {HTMLFormElement} form
 * @param {() => Promise<void>} action
 */
export async function attempt(form, action) {
  if (form.hasAttribute('aria-busy')) return;
  form.setAttribute('aria-busy', 'true');
  render(find('.problem', form));
  try {
    await action();
  } catch (error) {
    render(find('.problem', form), messageOf(error));
  } finally {
    form.removeAttribute('aria-busy');
  }
}

/**
 * @param {HTMLFormElement} form
 * @param {() => Promise<void>} action
 */
export function onSubmit(form, action) {
  form.onsubmit = (event) => {
    event.preventDefault();
    attempt(form, action);
  };
}

/**
 * Opens a dialog, which stays until its action has succeeded or it is dismissed.
 * @param {string} selector
 * @param {string} title
 * @param {(form: HTMLFormElement) => Promise<void>} action
 */
export function ask(selector, title, action) {
  const dialog = /** @type {HTMLDialogElement} */ (find(selector));
  const form = findForm(`${selector} form`);
  form.reset();
  form.onreset = () => dialog.close();
  render(find('h2', form), title);
  render(find('.problem', form));
  onSubmit(form, () => action(form).then(() => dialog.close()));
  dialog.showModal();
}

/**
 * @param {string[]} headings
 * @param {(Child | Child[])[][]} rows
 */
export function table(headings, rows) {
  return h('table', {},
    h('thead', {}, h('tr', {}, headings.map((heading) => h('th', { scope: 'col' }, heading)))),
    h('tbody', {}, rows.map((cells) => h('tr', {}, cells.map((cell) => h('td', {}, cell))))));
}

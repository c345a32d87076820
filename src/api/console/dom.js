// Making elements, and changing them in place. Strings become text nodes, and nothing here parses markup.

export const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

/** h("a.button", { href }, "text"). Attributes that start with "on" are listeners, and `key` names a row. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element[name] = value;
    else if (value || value === 0 || (name === "value" && value === "")) element.setAttribute(name === "key" ? "data-key" : name, value);
  }
  if (classes.length) element.classList.add(...classes);
  element.append(...present(children));
  return element;
}

export const fill = (element, ...children) => element.replaceChildren(...present(children));

const keyOf = (node) => node.dataset?.key;

/** The rows of a table under the pointer stay where they are. One that has gone keeps its place, and new ones come last. */
function steady(body, wanted) {
  const [old, byKey] = [[...body.children], new Map(wanted.map((row) => [keyOf(row), row]))];
  const rows = old.map((row) => byKey.get(keyOf(row)) ?? gone(row));
  rows.push(...wanted.filter((row) => !rows.includes(row)));
  while (rows.at(-1)?.classList.contains("gone")) rows.pop();
  return rows;
}

function gone(row) {
  const copy = row.cloneNode(true);
  copy.classList.add("gone");
  copy.querySelectorAll("button").forEach((button) => button.replaceWith(h("span.badge", "gone")));
  return copy;
}

function patchOne(old, wanted) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== wanted.data) old.data = wanted.data;
    return;
  }
  for (const name of old.getAttributeNames()) if (name !== "style" && !wanted.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of wanted.attributes) if (name !== "style" && old.getAttribute(name) !== value) old.setAttribute(name, value);
  // The page's policy lets no style be set as an attribute.
  if (old.style.cssText !== wanted.style.cssText) old.style.cssText = wanted.style.cssText;
  old.onclick = wanted.onclick;
  patchChildren(old, [...wanted.childNodes]);
}

function patchChildren(parent, all) {
  const wanted = parent.tagName === "TBODY" && parent.matches(":hover") ? steady(parent, all) : all;
  const unused = new Set(parent.childNodes);
  const keyed = new Map([...unused].map((node) => [keyOf(node), node]));
  const nodes = wanted.map((node) => {
    const isLike = (old) => old.nodeName === node.nodeName && keyOf(old) === keyOf(node);
    const old = [...(keyOf(node) === undefined ? unused : present([keyed.get(keyOf(node))]))].find((own) => unused.has(own) && isLike(own));
    unused.delete(old);
    // A form keeps what has been typed into it.
    if (old && old.tagName !== "FORM") patchOne(old, node);
    return old ?? node;
  });
  unused.forEach((node) => node.remove());
  nodes.forEach((node, place) => parent.childNodes[place] === node || parent.insertBefore(node, parent.childNodes[place] ?? null));
}

/** Like `fill`, but what stays is the same element, with its focus and selection. The focus never passes to another row. */
export function patch(element, ...children) {
  const focused = element.contains(document.activeElement) && document.activeElement;
  patchChildren(element, present(children).map((child) => (child instanceof Node ? child : new Text(child))));
  if (!focused || document.activeElement === focused) return;
  if (!focused.isConnected) element.tabIndex = -1;
  (focused.isConnected ? focused : element).focus({ preventScroll: true });
}

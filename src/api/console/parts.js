// What pages are made of. Strings become text nodes, and nothing here parses markup.

import { get, newKey } from "./server.js";

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

/** h("a.button", { href }, "text"). Attributes that start with "on" are listeners. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value || value === 0) element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

export const fill = (element, ...children) => element.replaceChildren(...present(children));

export const link = (page, id, text = id) => h("a", { href: `#/${page}/${encodeURIComponent(id)}` }, text);
export const badge = (text, tone = "plain") => h(`span.badge.${tone}`, text);
export const empty = (text) => h("p.empty", text);
export const failure = (error) => h("p.error", { role: "alert" }, error.message);
export const card = (title, ...children) => h("section.card", h("h2", title), children);
export const tile = (name, value, note) => h("div.tile", h("span", name), h("strong", value), note && h("small", note));
export const field = (name, input) => h("label.field", h("span", name), input);
export const options = (values) => values.map((value) => h("option", { value }, value));

export function facts(pairs) {
  const known = Object.entries(pairs).filter(([, value]) => present([value]).length);
  return h("dl", known.map(([name, value]) => [h("dt", name), h("dd", value)]));
}

const CLOCK = new Intl.DateTimeFormat(undefined, { timeStyle: "medium", hourCycle: "h23" });
const DATE = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium", hourCycle: "h23" });
export const clock = (time) => CLOCK.format(new Date(time));
export const when = (time) => time && DATE.format(new Date(time));

/** For counts and for axes. Amounts are shown as the exact text that the server sent. */
export const rounded = (number) => number.toLocaleString(undefined, { maximumSignificantDigits: 4 });

export function usage(count, unit) {
  const name = { second: "s", octet: "octets", event: count === 1 ? "event" : "events" }[unit];
  return name ? `${Number(count).toLocaleString()} ${name}` : `${count / 1e6} VU`;
}

/** Each column is [heading, cell, kind]. A "number" is set right, and an "extra" is left out on a phone. */
export function table(rows, columns, none) {
  if (!rows.length) return empty(none);
  const head = columns.map(([heading, , kind]) => h("th", { scope: "col", class: kind }, heading));
  const line = (row) => h("tr", columns.map(([, cell, kind]) => h("td", { class: kind }, cell(row))));
  return h("table", h("thead", h("tr", head)), h("tbody", rows.map(line)));
}

/** A list of the API, which grows by a page at a time. `route` ends in "?" or "&". */
export async function paged(route, draw) {
  const [box, items] = [h("div"), []];
  async function more(cursor) {
    const page = await get(`${route}limit=25${cursor ? `&cursor=${encodeURIComponent(cursor)}` : ""}`);
    items.push(...page.items);
    fill(box, draw(items), page.next && action("Show more", () => more(page.next)));
    if (cursor) box.querySelector(":scope > form button")?.focus();
  }
  await more();
  return box;
}

/**
 * A form that says what came of `work`. That gets the values and an Idempotency-Key, which stays
 * the same while the outcome is unknown, so that trying again moves no money twice.
 */
export function form(fields, label, work, { tone = "primary", confirm } = {}) {
  const [button, outcome] = [h(`button.${tone}`, label), h("div.outcome", { role: "status" })];
  let [key, isBusy] = [newKey(), false];
  async function submit(event) {
    event.preventDefault();
    if (isBusy || (confirm && !window.confirm(confirm))) return;
    button.ariaBusy = isBusy = true;
    try {
      const said = await work(Object.fromEntries(new FormData(event.target)), key);
      fill(outcome, typeof said === "string" && h("p.done", said));
      key = newKey();
    } catch (error) {
      fill(outcome, failure(error));
      if (error.status < 500) key = newKey();
    }
    button.ariaBusy = isBusy = false;
  }
  return h("form", { onsubmit: submit }, fields, button, outcome);
}

export const action = (label, work, more) => form([], label, work, { tone: "quiet", ...more });

/** Calls `work` now, and again every so often while `element` is on the page. Failures show in it. */
export async function live(element, milliseconds, work) {
  const notice = h("div");
  element.prepend(notice);
  await work();
  async function again() {
    if (!element.isConnected) return;
    await work().then(() => fill(notice), (error) => notice.textContent === error.message || fill(notice, failure(error)));
    setTimeout(again, milliseconds);
  }
  setTimeout(again, milliseconds);
  return element;
}

/** A box that is drawn again only when its data has changed, and then keeps the keyboard's place. */
export function region(draw) {
  const box = h("div");
  let shown;
  box.show = (data) => {
    if (shown === (shown = JSON.stringify(data))) return;
    const stops = () => [...box.querySelectorAll("a, button")];
    const place = stops().indexOf(document.activeElement);
    fill(box, draw(data));
    stops()[place]?.focus();
  };
  return box;
}

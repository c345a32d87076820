// What pages are made of.

import { h, present } from "./dom.js";
import { inCurrency, money } from "./format.js";

export const link = (page, id, text = id) => h("a", { href: `#/${page}/${encodeURIComponent(id)}` }, text);
export const badge = (text, tone = "plain") => h(`span.badge.${tone}`, text);
export const empty = (text) => h("p.empty", text);
export const note = (...text) => h("p.note", text);
export const failure = (error) => h("p.error", { role: "alert" }, inCurrency(error.message));
export const card = (title, ...children) => h("section.card", h("h2", title), children);
export const tile = (name, value, remark) => h("div.tile", h("span", name), h("strong", value), remark && h("small", remark));
export const amount = (value) => value && h("span.amount", money(value));
export const below = (...text) => present(text).length > 0 && h("small.block", text);

export function facts(pairs) {
  const known = Object.entries(pairs).filter(([, value]) => present([value]).length);
  return h("dl", known.map(([name, value]) => [h("dt", name), h("dd", value)]));
}

/**
 * Each column is [heading, cell, kind], or false. A "number" is set right, and an "extra" is left out on a phone.
 * Rows that change in place need a `key`, which is their `id` unless it is given.
 */
export function table(rows, all, none, key = (row) => row.id) {
  if (!rows.length) return empty(none);
  const columns = all.filter(Boolean);
  const head = columns.map(([heading, , kind]) => h("th", { scope: "col", class: kind }, heading));
  const line = (row) => h("tr", { key: key(row) }, columns.map(([, cell, kind]) => h("td", { class: kind }, cell(row))));
  return h("div.rows", h("table", h("thead", h("tr", head)), h("tbody", rows.map(line))));
}

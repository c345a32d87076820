// Trying a tariff, and replacing a deck.

import { reasons } from "./charges.js";
import { chart } from "./chart.js";
import { badge, card, empty, field, fill, form, h, options, table, tile, usage, when } from "./parts.js";
import { get, may, path, query, send } from "./server.js";

const USUAL = { second: 300, octet: 10_000_000, event: 10 };
const UNITS = { second: "Seconds", octet: "Octets", event: "Events" };

function trial(tariffs) {
  if (!tariffs.length) return empty("The catalog has no tariff.");
  const result = h("div", empty("Choose a tariff, and see what a session would cost."));
  const amount = h("input", { name: "units", type: "number", min: 0, required: true });
  const [units, choice] = [field("", amount), h("select", { name: "tariff", onchange: follow }, options(tariffs.map((tariff) => tariff.id)))];
  function follow() {
    const { unit } = tariffs[choice.selectedIndex];
    [units.firstChild.textContent, amount.value] = [UNITS[unit], USUAL[unit]];
  }
  follow();
  const fields = [
    field("Tariff", choice), units,
    field("Called number", h("input", { name: "called", type: "tel", placeholder: "for a deck" })),
    field("Start, if not now", h("input", { name: "at", type: "datetime-local" })),
  ];
  return [form(fields, "Price it", async ({ tariff, at, ...rest }) => {
    fill(result);
    const price = await get(path`v1/tariffs/${tariff}/price?` + query({ ...rest, at: at && new Date(at).toISOString(), points: 500 }));
    const points = [[0, 0], ...price.curve.map(([used, cost]) => [used, Number(cost)])];
    fill(result,
      h("p.headline", h("strong", `${price.amount} VU`), ` for ${usage(price.used, price.unit)}`),
      chart("Price against usage", [{ name: "price in VU", points }], { label: (used) => usage(used, price.unit), steps: true, least: 1e-6 }),
      reasons(price.details));
  }), result];
}

const rate = (row) => row && [
  h("strong", row.price ?? "barred"),
  h("small", row.price && ` ${row.first}/${row.step}`, row.startup && ` + ${row.startup}`, row.until && ` until ${when(row.until)}`),
];

const differences = (revision) => [
  h("div.tiles", ["Added", "Changed", "Removed", "Unchanged"].map((kind) => tile(kind, revision[kind.toLowerCase()].toLocaleString()))),
  revision.ignored_columns.length > 0 && h("p.note", `Columns that are not read: ${revision.ignored_columns.join(", ")}.`),
  table(revision.changes, [
    ["Prefix", (change) => [change.prefix, change.from && h("small", ` from ${when(change.from)}`)], "tight"],
    ["Destination", (change) => (change.new ?? change.old).destination],
    ["Now", (change) => rate(change.old) ?? badge("new", "good"), "number"],
    ["Then", (change) => rate(change.new) ?? badge("removed", "bad"), "number"],
  ], "The file has the same rates as the deck in force."),
  revision.added + revision.changed + revision.removed > revision.changes.length && h("p.note", `These are the first ${revision.changes.length} changes.`),
];

function upload(decks) {
  if (!decks.length) return empty("No tariff in the catalog has a deck.");
  if (!may("support")) return table(decks, [["Deck", (deck) => deck.name], ["Rates", (deck) => deck.rates, "number"]]);
  const result = h("div", empty("Nothing changes until you have seen the differences and agreed."));
  const forget = () => fill(result);
  const fields = [
    field("Deck", h("select", { name: "deck", onchange: forget }, options(decks.map((deck) => deck.name)))),
    field("New file", h("input", { name: "file", type: "file", required: true, onchange: forget })),
  ];
  return [form(fields, "Check", async ({ deck, file }) => {
    forget();
    // A copy, so that what is put in force is what was checked.
    const body = new Blob([await file.arrayBuffer()]);
    const revision = await send("POST", path`v1/decks/${deck}/checks`, { body });
    const replace = form([], `Replace ${deck}`, async () => {
      await send("PUT", path`v1/decks/${deck}`, { body });
      fill(result, h("p.done", { role: "status" }, `${deck} is replaced. New sessions get its rates, and open ones keep theirs.`));
    });
    fill(result, differences(revision), may("admin") ? replace : h("p.note", "An admin can put it in force."));
  }), result];
}

export async function tariffs() {
  const [known, decks] = await Promise.all([get("v1/tariffs"), get("v1/decks")]);
  return { title: "Tariffs", page: [card("Try a tariff", trial(known.items)), card("Rate decks", upload(decks.items))] };
}

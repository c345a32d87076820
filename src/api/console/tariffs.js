// Trying a tariff, and replacing a deck.

import { reasons } from "./charges.js";
import { chart } from "./chart.js";
import { action, badge, card, empty, field, fill, form, h, options, table, tile, usage, when } from "./parts.js";
import { get, may, path, query, request, send } from "./server.js";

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

const differences = (revision, download) => [
  h("div.tiles", [["Added", "added"], ["Changed", "changed"], ["Lose their price", "removed"], ["Unchanged", "unchanged"]]
    .map(([name, kind]) => tile(name, revision[kind].toLocaleString()))),
  h("p.note", `Read: ${revision.columns.map(({ column, read_as }) => `${column} as ${read_as}`).join(", ")}.`,
    revision.example && ` For example, ${revision.example}.`),
  revision.warnings.map((warning) => h("p.note", `Warning: ${warning}.`)),
  table(revision.changes, [
    ["Prefix", (change) => [
      change.prefix,
      change.caller && h("small", ` for callers in ${change.caller}`),
      change.from && h("small", ` from ${when(change.from)}`),
    ], "tight"],
    ["Destination", (change) => (change.new ?? change.old).destination],
    ["Tariff", (change) => change.tariff],
    ["Now", (change) => rate(change.old) ?? badge("new", "good"), "number"],
    ["Then", (change) => rate(change.new) ?? badge("no price", "bad"), "number"],
  ], "Every call keeps its price."),
  revision.change_count > revision.changes.length && h("p.note", `These are the gravest ${revision.changes.length} of ${revision.change_count.toLocaleString()} changes.`),
  revision.change_count > 0 && action("Download all changes", download),
];

async function save(name, response) {
  const href = URL.createObjectURL(await response.blob());
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

function upload(decks) {
  if (!decks.length) return empty("No tariff in the catalog has a deck.");
  if (!may("support")) return table(decks, [["Deck", (deck) => deck.name], ["Rates", (deck) => deck.rates, "number"]]);
  const result = h("div", empty("Nothing changes until you have seen the differences and agreed."));
  const forget = () => fill(result);
  const fields = [
    field("Deck", h("select", { name: "deck", onchange: forget }, options(decks.map((deck) => deck.name)))),
    field("The file has", h("select", { name: "changes", onchange: forget },
      h("option", { value: "false" }, "the full deck"), h("option", { value: "true" }, "only changes"))),
    field("New file", h("input", { name: "file", type: "file", required: true, onchange: forget })),
  ];
  return [form(fields, "Check", async ({ deck, changes, file }) => {
    forget();
    // A copy, so that what is put in force is what was checked.
    const body = new Blob([await file.arrayBuffer()]);
    const checks = (more) => path`v1/decks/${deck}/checks?` + query({ changes, ...more });
    const revision = await send("POST", checks(), { body });
    const download = async () => save("changes.csv", await request("POST", checks({ csv: true }), { body }));
    const replace = form([], `Replace ${deck}`, async () => {
      await send("PUT", path`v1/decks/${deck}?` + query({ changes, previewed: revision.preview }), { body });
      fill(result, h("p.done", { role: "status" }, `${deck} is replaced. New sessions get its rates, and open ones keep theirs.`));
    });
    fill(result, differences(revision, download), may("admin") ? replace : h("p.note", "An admin can put it in force."));
  }), result];
}

export async function tariffs() {
  const [known, decks] = await Promise.all([get("v1/tariffs"), get("v1/decks")]);
  return { title: "Tariffs", page: [card("Try a tariff", trial(known.items)), card("Rate decks", upload(decks.items))] };
}

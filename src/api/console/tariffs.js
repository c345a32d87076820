// Trying a price, and replacing a deck.

import { reasons } from "./charges.js";
import { chart } from "./chart.js";
import { fill, h } from "./dom.js";
import { clock, inCurrency, money, roughly, unit, usage, when } from "./format.js";
import { button, countField, field, form, timeField } from "./forms.js";
import { live, reading, view } from "./live.js";
import { badge, card, empty, note, table, tile } from "./parts.js";
import { download, get, may, PATIENCE, path, query, request } from "./server.js";

const USUAL = { second: ["Seconds", 300], octet: ["Octets", 10_000_000], event: ["Events", 10], money: ["Millionths of a VU", 1_000_000] };

/** A tariff that a service has is tried through that service, which may have another for the call. */
async function priced() {
  const [services, tariffs] = await Promise.all([get("v1/services"), get("v1/tariffs")]);
  return [
    ...services.items.map((own) => ({ ...own, kind: "service", name: own.id })),
    ...tariffs.items.filter((own) => !own.services.length).map((own) => ({ ...own, kind: "tariff", name: `${own.id} (a tariff alone)` })),
  ];
}

const quote = (price) => [
  h("p.headline", h("strong", money(price.amount)), ` for ${usage(price.used, price.unit)}`),
  note(`By the tariff ${price.tariff} in force, for a start at ${when(price.at)}.`),
  chart("Price against usage", [{ name: `price in ${unit()}`, points: [[0, 0], ...price.curve.map(([used, cost]) => [used, roughly(cost)])] }],
    { label: (used) => usage(used, price.unit), steps: true, least: 1e-6 }),
  reasons(price.details, price.used),
];

function trialForm(all, tried) {
  const size = h("div.fields");
  const chosen = (name) => all.find((own) => own.name === name);
  function follow({ unit: counted, octets }) {
    fill(size, countField(USUAL[counted][0], "units", { required: true, value: USUAL[counted][1] }), octets && countField("Octets", "octets", { required: true, value: USUAL.octet[1] }));
  }
  follow(all[0]);
  const fields = [
    field("Service or tariff", "name", { choices: all.map((own) => own.name), onchange: (event) => follow(chosen(event.target.value)) }),
    size,
    field("Called number", "called", { type: "tel", placeholder: "optional" }),
    field("Site", "location", { placeholder: "optional" }),
    field("Account", "account", { placeholder: "optional" }),
    timeField("Start", "at"),
  ];
  const element = form(fields, "Price it", ({ name, account, ...rest }) => {
    const { id, kind } = chosen(name);
    if (kind === "tariff" && rest.location && !account) throw new Error("A site counts only with a service or an account.");
    const route = account ? `${path`v1/accounts/${account}/price`}?${query({ [kind]: id })}&` : path`v1/${`${kind}s`}/${id}/price?`;
    return tried(route + query({ ...rest, points: 200 }));
  });
  element.dataset.key = JSON.stringify(all);
  element.addEventListener("input", () => tried(null));
  return element;
}

function trial() {
  let route = null;
  // It is asked again, so that a new deck or tariff map never leaves an old price standing.
  const price = reading(() => route && get(route).then((answer) => ({ route, answer })), 3000);
  function tried(wanted) {
    if (!route && !wanted) return null;
    route = wanted;
    price.forget();
    return price.refresh();
  }
  return [
    live(priced, (all) => (all.length ? trialForm(all, tried) : empty("The catalog has no tariff.")), 5000),
    view(price, (own) => (own?.route === route && route ? quote(own.answer) : empty("Choose a service, and see what a session would cost."))),
  ];
}

const rate = (row) => row && [
  h("strong", row.price ? money(row.price) : "barred"),
  h("small", row.price && ` in steps of ${row.first}/${row.step}`, row.startup && ` + ${money(row.startup)}`, row.until && ` until ${when(row.until)}`),
];

const differences = (revision, saveAll) => [
  h("div.tiles", [["Added", "added"], ["Changed", "changed"], ["Lose their price", "removed"], ["Unchanged", "unchanged"]]
    .map(([name, kind]) => tile(name, revision[kind].toLocaleString()))),
  note(`Read: ${revision.columns.map(({ column, read_as }) => `${column} as ${read_as}`).join(", ")}.`,
    revision.example && ` For example, ${inCurrency(revision.example)}.`),
  revision.warnings.map((warning) => note(`Warning: ${inCurrency(warning)}.`)),
  table(revision.changes, [
    ["Prefix", (change) => [
      change.prefix,
      change.caller && h("small", ` for callers in ${change.caller}`),
      change.from && h("small", ` from ${when(change.from)}`),
    ], "tight"],
    ["Destination", (change) => (change.new ?? change.old).destination],
    ["Tariff", (change) => change.tariff, "extra"],
    ["Now", (change) => rate(change.old) ?? badge("new", "good"), "number"],
    ["Then", (change) => rate(change.new) ?? badge("no price", "bad"), "number"],
  ], "Every call keeps its price."),
  revision.change_count > revision.changes.length && note(`These are the gravest ${revision.changes.length} of ${revision.change_count.toLocaleString()} changes.`),
  revision.change_count > 0 && button("Download all changes", saveAll),
];

function upload(decks, result) {
  const fields = [
    field("Deck", "deck", { choices: decks.map((deck) => deck.name) }),
    field("The file has", "changes", { choices: [["false", "the full deck"], ["true", "only changes"]] }),
    field("New file", "file", { type: "file", required: true }),
  ];
  const element = form(fields, "Check", async ({ deck, changes, file }) => {
    fill(result);
    // A copy, so that what is put in force is what was checked.
    const sent = { body: new Blob([await file.arrayBuffer()]), patience: PATIENCE.long };
    const checks = (more) => path`v1/decks/${deck}/checks?` + query({ changes, ...more });
    const revision = await request("POST", checks(), sent).catch((error) => Promise.reject(new Error(error.message)));
    const replace = button(`Replace ${deck}`, async () => {
      await request("PUT", path`v1/decks/${deck}?` + query({ changes, previewed: revision.preview }), sent);
      fill(result);
      return `${deck} is replaced. New sessions get its rates, and open ones keep theirs.`;
    }, "primary");
    fill(result, note(`Compared with the deck in force at ${clock(Date.now())}. Nothing has changed yet.`),
      differences(revision, () => download("changes.csv", "POST", checks({ csv: true }), sent)), " ", may("admin") ? replace : note("An admin can put it in force."));
  });
  element.dataset.key = JSON.stringify(decks.map((deck) => deck.name));
  element.addEventListener("input", () => fill(result));
  return element;
}

function decks() {
  const result = h("div");
  return [live(() => get("v1/decks"), ({ items }) => [
    may("support") && items.length > 0 && upload(items, result),
    table(items, [["Deck", (deck) => deck.name], ["Rates", (deck) => deck.rates.toLocaleString(), "number"]], "No tariff in the catalog has a deck.", (deck) => deck.name),
  ], 5000), result];
}

export const tariffs = () => ({ title: "Tariffs", page: [card("Try a tariff", trial()), card("Rate decks", decks())] });

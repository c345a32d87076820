// Revenue, cost and margin.

import { chart } from "./chart.js";
import { h } from "./dom.js";
import { counted, isNegative, millionths, money, roughly, unit } from "./format.js";
import { button, field, form } from "./forms.js";
import { goTo } from "./lists.js";
import { live, reading, view } from "./live.js";
import { amount, badge, card, note, table, tile } from "./parts.js";
import { download, get, PATIENCE, query, session } from "./server.js";

const SHOWN = 200;
const DAY = 86_400_000;
const HEADINGS = ["service", "destination", "carrier", "plan", "reseller", "day"];

const today = () => new Intl.DateTimeFormat("sv-SE", { timeZone: session.node.timezone }).format(new Date(session.node.now));
const dayOf = (time) => new Date(time).toISOString().slice(0, 10);

function days({ items }, span) {
  const [known, all] = [new Map(items.map((own) => [Date.parse(own.day), own])), []];
  for (let day = Math.max(span[0], span[1] - 400 * DAY); day <= span[1]; day += DAY) all.push(day);
  const series = ["amount", "cost", "margin"].map((name) => ({ name: name === "amount" ? "revenue" : name, points: all.map((day) => [day, roughly(known.get(day)?.[name] ?? "0")]) }));
  return chart("Revenue", items.length ? series : [], { label: dayOf, none: "Nothing was charged in these days." });
}

const tiles = ({ total }) => h("div.tiles",
  tile("Revenue", money(total.amount), total.resold !== "0" && `${money(total.resold)} of it is resellers’`),
  tile("Cost", money(total.cost), total.uncosted > 0 && `unknown for ${counted(total.uncosted, "use")}`),
  tile("Margin", money(total.margin), counted(total.uses, "use")));

function rows({ items }, by) {
  // Losses come first, and then the largest sums.
  const weight = (own) => (isNegative(own.margin) ? -(10n ** 30n) + millionths(own.margin) : -millionths(own.amount));
  const sorted = by === "day" ? items : items.toSorted((first, second) => Number(weight(first) - weight(second)));
  return [
    table(sorted.slice(0, SHOWN), [
      [by[0].toUpperCase() + by.slice(1), (own) => [/^\d+$/.test(own[by]) && by === "destination" ? `+${own[by]}` : own[by] ?? "none", " ", isNegative(own.margin) && badge("loss", "bad")]],
      ["Uses", (own) => own.uses.toLocaleString(), "number extra"],
      ["Revenue", (own) => amount(own.amount), "number"],
      ["Cost", (own) => amount(own.cost), "number extra"],
      ["Margin", (own) => amount(own.margin), "number"],
    ], "Nothing was charged in these days.", (own) => own[by] ?? ""),
    items.length > SHOWN && note(`These are ${SHOWN} of ${items.length.toLocaleString()}. The CSV file has all.`),
  ];
}

export function revenue({ by = "service", from = `${today().slice(0, 8)}01`, to = today() }) {
  const span = [from, to].map(Date.parse);
  if (!(span[0] <= span[1])) throw new Error("The first day lies after the last.");
  const route = (heading, format) => `v1/reports/revenue?${query({ by: heading, from, to: dayOf(span[1] + DAY), format })}`;
  const read = (heading) => () => get(route(heading), { patience: PATIENCE.long });
  const fields = [
    field("By", "by", { choices: HEADINGS, value: by }),
    field(`First day (${session.node.timezone})`, "from", { type: "date", value: from, required: true }), field("Last day", "to", { type: "date", value: to, required: true }),
  ];
  const byDay = reading(read("day"), 10_000);
  return { title: "Revenue", page: [
    h("section.card", form(fields, "Show", (values) => goTo(`#/revenue?${query(values)}`), { more: button("CSV", () => download(`revenue-${from}-${to}.csv`, "GET", route(by, "csv"))) })),
    view(byDay, tiles),
    card(`By day, in ${unit()}`, view(byDay, (own) => days(own, span))),
    card(`By ${by}`, live(read(by), (own) => rows(own, by), 10_000)),
  ] };
}

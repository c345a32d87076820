// An account's statement, which prints well, and the closed months.

import { h } from "./dom.js";
import { counted, usage } from "./format.js";
import { button, dialog, field, form } from "./forms.js";
import { goTo, listed, listing } from "./lists.js";
import { live } from "./live.js";
import { badge, below, card, facts, link, note, table } from "./parts.js";
import { download, get, may, PATIENCE, path, query, request, session } from "./server.js";

const KINDS = { topup: "", adjustment: "", fee: "Fee: ", usage: "", correction: "Correction: ", refund: "Refund: " };
const NAMES = { topup: "Top-ups", voucher: "Vouchers", adjustment: "Adjustments", payout: "Payout", write_off: "Write-off", payment: "Payments", roaming: "Roaming", settlement: "Settlements" };

/** A figure that the server has rounded to the currency of its own month. */
function cash({ currency, decimals }, figure) {
  const [whole, fraction = ""] = figure.split(".");
  const digits = currency === "VU" ? fraction : fraction.padEnd(decimals, "0");
  return h("span.amount", `${whole}${digits && `.${digits}`}\u00a0${currency}`);
}

const opposite = (figure) => (figure === "0" ? figure : figure.startsWith("-") ? figure.slice(1) : `-${figure}`);
const thisMonth = () => new Intl.DateTimeFormat("sv-SE", { timeZone: session.node.timezone }).format(new Date(session.node.now)).slice(0, 7);
export const statementAddress = (account, month = thisMonth()) => `${path`#/statements/${account}`}?${query({ month })}`;

function rowsOf(own) {
  const name = (item) => (["topup", "adjustment"].includes(item.kind) ? NAMES[item.name] ?? item.name : KINDS[item.kind] + item.name);
  const ofItem = (item) => ({
    what: [name(item), item.wholesale && " (wholesale)", below(item.late && "of an earlier month")],
    used: item.unit && item.used > 0 && [item.unit !== "event" && `${counted(item.count, "use")}, `, usage(item.used, item.unit)],
    money: item.money,
  });
  const ofLine = ({ line, money }) => [
    { what: h("strong", line) }, ...own.items.filter((item) => item.line === line).map(ofItem),
    { what: h("em", `Subtotal of ${line}`), money: opposite(money), isAside: true },
  ];
  const tax = (line) => `${line.percent}% tax on `;
  return [
    { what: h("strong", "Opening balance"), money: own.money.opening },
    ...own.items.filter((item) => !item.line).map(ofItem), ...own.lines.flatMap(ofLine),
    ...own.taxes.filter((line) => line.mode === "added").map((line) => ({ what: [tax(line), cash(own, line.base)], money: opposite(line.tax) })),
    own.money.rounding !== "0" && { what: "Rounding", money: own.money.rounding },
    { what: h("strong", "Closing balance"), money: own.money.closing },
  ].filter(Boolean);
}

const sheet = (own) => h("section.card.sheet",
  own.issuer && h("p.issuer", own.issuer),
  h("h2", own.number ? `Statement no. ${own.number}` : "Statement", " ", own.draft && badge("draft")),
  facts({ Account: [own.account, own.name && `, ${own.name}`], Month: `${own.month} (${own.timezone})` }),
  table(rowsOf(own), [["Item", (row) => row.what], ["Used", (row) => row.used, "number extra"],
    ["Amount", (row) => row.money && (row.isAside ? h("em", cash(own, row.money)) : cash(own, row.money)), "number"]], "", () => null),
  own.taxes.filter((line) => line.mode === "included").map((line) => note("The prices of ", cash(own, line.base), ` include ${line.percent}% tax, which is `, cash(own, line.tax), ".")),
  own.tax_mode === "exempt" && note("No tax is due."));

export function statement(id, { month = thisMonth() }) {
  const route = path`v1/accounts/${id}/statements/${month}`;
  const more = [button("Print", () => print()), button("CSV", () => download(`statement-${id}-${month}.csv`, "GET", `${route}?format=csv`))];
  const chooser = form(field("Month", "month", { value: month, required: true, placeholder: "2027-03" }), "Show", (values) => goTo(statementAddress(id, values.month)), { more });
  return { title: `Statement of ${id}`, page: [h("section.card.screen", chooser), live(() => get(route, { patience: PATIENCE.long }), sheet, 10_000)] };
}

export const setTax = ({ id, tax }) => may("admin") && !session.operator.reseller && button("Tax", () => dialog(`Tax of ${id}`,
  field("Tax is", "tax", { value: tax ?? "", choices: [["", "as for all accounts"], ["included", "included in the prices"], ["added", "added when the month is closed"], ["exempt", "not due"]] }),
  "Save", async (body) => (await request("PUT", path`v1/accounts/${id}/tax`, { body }), `The tax of ${id} is saved.`)));

export function months() {
  const close = (month) => button(`Close ${month}`, async () => (await request("POST", path`v1/months/${month}/closure`, { patience: PATIENCE.long }), `${month} is closed.`), "primary");
  return { title: "Months", page: h("section.card", live(() => get("v1/months"), ({ items, open, running }) => [
    open < running && note(`${open} is over, and not closed yet. `, may("admin") && close(open)),
    table(items, [
      ["Month", (own) => link("months", own.month)],
      ["Statements", (own) => own.first_number && `${own.first_number} to ${own.last_number}`, "extra"],
      ["Prepaid", (own) => cash(own, own.balances.prepaid.money), "number"],
      ["Debts", (own) => cash(own, own.balances.debts.money), "number"],
    ], `No month is closed yet. ${running} closes by itself when it is over.`, (own) => own.month),
  ])) };
}

export function month(name) {
  const route = path`v1/months/${name}`;
  const side = (own, sign) => ([, { money }]) => money !== "0" && money.startsWith("-") === sign && cash(own, money.replace("-", ""));
  const journal = (own) => [
    card("Journal", table(Object.entries(own.journal), [["Account", ([name]) => name], ["Debit", side(own, false), "number"], ["Credit", side(own, true), "number"]], "Nothing was booked.", ([name]) => name),
      note(button("CSV", () => download(`journal-${name}.csv`, "GET", `${route}?format=csv`)))),
    card("At its end", facts(Object.fromEntries(Object.entries(own.balances).map(([name, { money }]) => [name, cash(own, money)])))),
  ];
  const statements = listed(listing(`${route}/statements`, {}, { every: Infinity }), (items) => table(items, [
    ["Number", (own) => h("a", { href: statementAddress(own.account, name) }, own.number)], ["Account", (own) => [own.account, below(own.name)]],
    ["Closing balance", (own) => cash(own, own.money.closing), "number"],
  ], "It has none.", (own) => own.number));
  return { title: name, page: [live(() => get(route, { patience: PATIENCE.long }), journal, Infinity), card("Statements", statements)] };
}

// Charge records, and why each cost what it did.

import { h } from "./dom.js";
import { clock, inCurrency, money, sum, toTime, usage, when, zone } from "./format.js";
import { field, form } from "./forms.js";
import { goTo, listing } from "./lists.js";
import { live, view } from "./live.js";
import { amount, badge, below, card, facts, link, note, table, tile } from "./parts.js";
import { get, path, query, session } from "./server.js";
import { refund } from "./undo.js";

const ENDINGS = { terminated: "ended by the client", timed_out: "timed out", event: "one event", refund: "refund", lost: "lost by the client", stopped: "stopped", fee: "fee", correction: "correction" };

const retail = (record) => record.lines.filter((line) => !line.wholesale);
const services = (record) => [...new Set(record.lines.map((line) => line.service))];
const subject = (record) => (record.composite ? `${record.composite} (composite)` : services(record).join(", ") || "no usage") + (["refund", "correction"].includes(record.ending) ? ` (${record.ending})` : "");
const payerOf = (record, line) => line.payer ?? record.payer;

/** What has left one account's balance. */
export const shareOf = (record, id) => sum(record.lines.filter((line) => payerOf(record, line) === id).map((line) => line.amount));

/** In the list of a payer or a sponsor, its share. Otherwise the subscriber's price, and who else has paid of that. */
function price(record, id) {
  const whole = sum(retail(record).map((line) => line.amount));
  if (id && id !== record.account) return [amount(shareOf(record, id)), shareOf(record, id) !== whole && below(`the subscriber’s price is ${money(whole)}`)];
  const others = new Set(retail(record).map((line) => payerOf(record, line)).filter((payer) => payer !== record.account));
  const part = (payer) => sum(retail(record).filter((line) => payerOf(record, line) === payer).map((line) => line.amount));
  return [amount(whole), [...others].map((payer) => below(`${payer} pays ${money(part(payer))}`))];
}

/** `id` is the account whose list it is, if any. */
export const chargeTable = (records, id, none) => table(records, [
  ["Charge", (record) => [link("charges", record.id, subject(record)), record.refunded_by && [" ", badge("refunded")], record.corrected_by && [" ", badge("corrected")], below(record.called), h("small.narrow", when(record.started))]],
  records.some((record) => record.account !== id) && [id ? "Whose" : "Account", (record) => [link("accounts", record.account), below(record.guest)]],
  ["Started", (record) => when(record.started), "extra"],
  ["Used", (record) => retail(record).map((line) => usage(line.used, line.unit)).join(", "), "number extra"],
  ["Amount", (record) => price(record, id), "number"],
], none);

/** An id starts with the microsecond of its booking. */
export const bookedAt = (id) => parseInt(id.slice(0, -2), 16) / 1000;

export function charges({ account, number, from, to }) {
  const fields = [
    field("Account", "account", { value: account }),
    field("Number, or a part of it", "number", { value: number, type: "tel" }),
    field(`First day (${zone()})`, "from", { value: from, type: "date" }),
    field("Last day", "to", { value: to, type: "date" }),
  ];
  const filter = form(fields, "Filter", async (values) => {
    if (values.account && !session.operator.reseller) await get(path`v1/accounts/${values.account}`);
    if (values.from && values.to && values.from > values.to) throw new Error("The first day lies after the last.");
    [values.from, values.to].forEach((day) => day && toTime(day));
    goTo(`#/charges?${query(values)}`);
  });
  const span = { from: from && toTime(from), to: to && toTime(to, 1) };
  const list = listing("v1/records", { order: "newest", account, number, ...span }, { newest: "kept", search: Boolean(number) });
  const none = (page) => (page.next ? "None so far." : account || number || from || to ? "No charge fits." : "No charge has been recorded yet.");
  const page = h("section.card", filter, view(list, (own) => [
    list.top(), chargeTable(own.items, account, none(own)),
    number && own.next && note(`Searched back to ${when(bookedAt(own.next))}.`), list.more(own, number ? "Search further back" : undefined),
  ]));
  return { title: account ? `Charges of ${account}` : "Charges", page };
}

export const reasons = (details, used) => table(details, [["Why", (detail) => inCurrency(detail.reason)], ["Amount", (detail) => amount(detail.amount), "number"]],
  used > 0 ? "This usage added nothing to the price of its session." : "Nothing was used.");

/** A bar for each line, from its start to its end. Those that overlap get rows of their own. */
function timeline(record) {
  const bars = retail(record).map((line) => {
    const start = Date.parse(line.started ?? record.started);
    return { line, start, end: Math.max(start, Date.parse(line.ended ?? (line.used > 0 ? record.ended : line.started ?? record.started))) };
  }).sort((first, second) => first.start - second.start);
  const rows = services(record).flatMap((service) => bars.filter((bar) => bar.line.service === service).reduce((lanes, bar) => {
    const lane = lanes.find((own) => own.at(-1).end <= bar.start);
    return lane ? (lane.push(bar), lanes) : [...lanes, [bar]];
  }, []));
  const [first, last] = [Math.min(Date.parse(record.started), bars[0].start), Math.max(Date.parse(record.ended), ...bars.map((bar) => bar.end))];
  const tariffs = [...new Set(bars.map((bar) => bar.line.tariff))];
  const tone = (tariff) => `tone${tariffs.indexOf(tariff) % 5}`;
  const share = (milliseconds) => `${(100 * milliseconds) / (last - first || 1)}%`;
  function draw({ line, start, end }) {
    const bar = h(`div.bar.${tone(line.tariff)}`, { title: `${line.tariff}: ${usage(line.used, line.unit)} for ${money(line.amount)}, ${clock(start)} to ${clock(end)}` },
      h("strong", money(line.amount)), h("small", usage(line.used, line.unit)));
    Object.assign(bar.style, { left: `min(${share(start - first)}, 100% - 4px)`, width: share(end - start) });
    return bar;
  }
  return card("Timeline", h("div.timeline",
    rows.map((row) => [h("span", row[0].line.service), h("div.track", row.map(draw))]),
    h("div.x", h("span", clock(first)), h("span", clock(last))),
    h("div.legend", tariffs.map((tariff) => h(`span.${tone(tariff)}`, tariff)))),
  bars.some(({ line }) => line.used > 0 && !line.ended) && note("This record does not say when each part ended, so such a bar runs to the composite’s end."));
}

const explain = (line) => card(`${line.service}${line.wholesale ? " (wholesale)" : ""}: ${usage(line.used, line.unit)} for ${money(line.amount)}`,
  note(line.tariff && `Tariff ${line.tariff}, provided by ${line.provider}. `, line.started && line.ended && `From ${clock(line.started)} to ${clock(line.ended)}. `,
    line.payer && ["Paid by ", link("accounts", line.payer), ". "],
    line.past_grant > 0 && badge(`${usage(line.past_grant, line.unit)} past the grant`), " ",
    line.disputed > 0 && badge(`${usage(line.disputed, line.unit)} disputed`, "bad")),
  reasons(line.details, line.used));

const describe = (record) => [
  h("div.tiles",
    tile("Amount", money(sum(retail(record).map((line) => line.amount))), [subject(record), record.overdrawn && ", which overdrew the account"]),
    tile("Account", link("accounts", record.account), record.payer !== record.account && ["paid by ", link("accounts", record.payer)]),
    tile("Ending", ENDINGS[record.ending], record.offline && "charged offline"),
    (record.refunded_by || record.corrected_by) && tile("Stands at", money(record.refundable), "after refunds and corrections")),
  refund(record) && h("section.card", refund(record)),
  record.composite && retail(record).length > 0 && timeline(record),
  record.lines.map(explain),
  card("Details", facts({
    Started: when(record.started), Ended: when(record.ended), Called: record.called, Caller: record.calling, Identity: record.identity,
    Roamer: record.guest, Session: record.session, "Catalog version": record.catalog_version,
    Cost: record.cost && `${money(record.cost)}, by the tariff ${record.carrier}`, "Trunk group": record.trunk_group, Reason: record.reason,
    "Correction of": record.correction_of && link("charges", record.correction_of),
    "Latest correction": record.corrected_by && link("charges", record.corrected_by),
    "Refund of": record.refund_of && link("charges", record.refund_of),
    "Latest refund": record.refunded_by && link("charges", record.refunded_by),
  })),
];

export const charge = (id) => ({ title: "Charge", page: live(() => get(path`v1/records/${id}`), describe, 3000) });

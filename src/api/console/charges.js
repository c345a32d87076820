// Charge records, and why each cost what it did.

import { badge, card, clock, facts, h, link, paged, table, tile, usage, when } from "./parts.js";
import { get, path } from "./server.js";

const services = (record) => [...new Set(record.lines.map((line) => line.service))];
const subject = (record) => (record.composite ? `${record.composite} (composite)` : services(record).join(", ") || "no usage");

export const chargeTable = (records, withAccount) => table(records, [
  ["Charge", (record) => link("charges", record.id, subject(record))],
  ...(withAccount ? [["Account", (record) => link("accounts", record.account)]] : []),
  ["Started", (record) => when(record.started), withAccount && "extra"],
  ["Called", (record) => record.called, "extra"],
  ["Used", (record) => record.lines.map((line) => usage(line.used, line.unit)).join(", "), "number extra"],
  ["Amount", (record) => record.amount, "number"],
], "Nothing has been charged yet.");

export async function charges(account) {
  const route = `v1/records?order=newest&${account ? path`account=${account}&` : ""}`;
  const list = await paged(route, (records) => chargeTable(records, !account));
  return { title: account ? `Charges of ${account}` : "Charges", page: h("section.card", list) };
}

export const reasons = (details) => table(details, [["Why", (detail) => detail.reason], ["Amount", (detail) => detail.amount, "number"]], "It was free.");

/** A row for each component, with a bar for each price. Time lasts as long as was used, and other usage until the next price. */
function timeline(record) {
  const begins = (line) => Date.parse(line.started ?? record.started);
  const rows = services(record).map((service) => {
    const lines = record.lines.filter((line) => line.service === service).sort((first, second) => begins(first) - begins(second));
    let end = 0;
    const bars = lines.map((line, place) => {
      const start = Math.max(end, begins(line));
      end = line.unit === "second" ? start + 1000 * line.used : Math.max(start, lines[place + 1] ? begins(lines[place + 1]) : Date.parse(record.ended));
      return { line, start, end };
    });
    return { service, bars };
  });
  const bars = rows.flatMap((row) => row.bars);
  const [first, last] = [Math.min(...bars.map((bar) => bar.start)), Math.max(...bars.map((bar) => bar.end))];
  const tariffs = [...new Set(record.lines.map((line) => line.tariff))];
  const tone = (tariff) => `tone${tariffs.indexOf(tariff) % 5}`;
  const share = (milliseconds) => `${(100 * milliseconds) / (last - first || 1)}%`;
  function draw({ line, start, end }) {
    const bar = h(`div.bar.${tone(line.tariff)}`, { title: `${line.tariff}: ${usage(line.used, line.unit)} for ${line.amount}` },
      h("strong", line.amount), h("small", usage(line.used, line.unit)));
    Object.assign(bar.style, { left: share(start - first), width: share(end - start) });
    return bar;
  }
  return card("Timeline", h("div.timeline",
    rows.map((row) => [h("span", row.service), h("div.track", row.bars.map(draw))]),
    h("div.x", h("span", clock(first)), h("span", clock(last))),
    h("div.legend", tariffs.map((tariff) => h(`span.${tone(tariff)}`, tariff)))));
}

const explain = (line) => card(`${line.service}: ${usage(line.used, line.unit)} for ${line.amount}`,
  h("p.note", `Tariff ${line.tariff}, provided by ${line.provider}. `, line.payer && ["Paid by ", link("accounts", line.payer), ". "],
    line.past_grant > 0 && badge(`${usage(line.past_grant, line.unit)} past the grant`), " ",
    line.disputed > 0 && badge(`${usage(line.disputed, line.unit)} disputed`, "bad")),
  reasons(line.details));

export async function charge(id) {
  const record = await get(path`v1/records/${id}`);
  const page = h("div",
    h("div.tiles",
      tile("Amount", record.amount, record.overdrawn ? "VU, which overdrew the account" : "VU"),
      tile("Account", link("accounts", record.account), record.payer !== record.account && ["paid by ", link("accounts", record.payer)]),
      tile("Ending", record.ending.replace("_", " "), record.offline && "charged offline")),
    record.composite && record.lines.length > 0 && timeline(record),
    record.lines.map(explain),
    card("Details", facts({
      Started: when(record.started), Ended: when(record.ended), Called: record.called, Guest: record.guest, Session: record.session,
      "Catalog version": record.catalog_version,
      "Refund of": record.refund_of && link("charges", record.refund_of),
      "Refunded by": record.refunded_by && link("charges", record.refunded_by),
    })));
  return { title: `Charge for ${subject(record)}`, page };
}

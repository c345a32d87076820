// Charging a switch's CDR file, and checking a carrier's.

import { fill, h } from "./dom.js";
import { money, when } from "./format.js";
import { field, form } from "./forms.js";
import { amount, below, card, facts, link, note, table } from "./parts.js";
import { may, path, query, request } from "./server.js";

const SHOWN = 200;
const PATIENCE = 600_000;

const common = () => [
  field("Columns, for another CSV", "columns", { placeholder: "called=To,start=Time,seconds=4" }), field("Time zone of the file", "timezone", { placeholder: "the node’s" }),
  field("Dates", "dates", { choices: [["", "as the file shows"], ["dmy", "day first"], ["mdy", "month first"]] }),
  field("All numbers start with their country code", "international", { type: "checkbox" }),
];

const some = (all) => all.length > SHOWN && note(`These are the first ${SHOWN} of ${all.length.toLocaleString()}.`);
const rejected = (all) => all.length > 0 && [h("h3", "Rejected rows"), table(all.slice(0, SHOWN), [["Line", (own) => own.line, "tight"], ["Cause", (own) => own.cause]], "", (own) => own.line), some(all)];

function upload(fields, label, route, show) {
  const result = h("div");
  const send = form([field("File", "file", { type: "file", required: true }), fields, common()], label, async ({ file, carrier, ...options }) => {
    fill(result);
    const report = await request("POST", `${route(carrier)}?${query(options)}`, { body: file, patience: PATIENCE });
    fill(result, show(report), rejected(report.rejected));
  });
  return [send, result];
}

const imported = (own) => facts({
  Charged: `${own.charged.toLocaleString()}, for ${money(own.amount)}`, "Imported before": own.imported_before, "Charged online": own.charged_online, "Not answered, or no call": own.skipped,
});

const compared = (own) => [
  facts({ Agreeing: own.agreeing, "Missing here": own.missing, Longer: own.longer, Dearer: own.dearer, "Billed beyond our cost": money(own.excess), "Without a cost": own.without_cost || null, "Ours that it lacks": own.unbilled }),
  own.items.length > 0 && table(own.items.slice(0, SHOWN), [
    ["Call", (call) => [call.record ? link("charges", call.record, call.called) : call.called, below(`${call.finding}, ${when(call.time)}`)]],
    ["Theirs", (call) => [`${call.seconds} s`, below(amount(call.cost))], "number"],
    ["Ours", (call) => call.record && [`${call.our_seconds} s`, below(amount(call.our_cost))], "number"],
  ], "", (call) => call.line), some(own.items),
];

export const cdrs = () => ({ title: "CDR files", page: [
  may("admin") && card("Charge a switch’s file", note("Each call counts once, so a file can be imported again after its rejected rows are seen to."), upload([
    field("Written by", "format", { choices: [["asterisk", "Asterisk"], ["freeswitch", "FreeSWITCH"], ["csv", "another"]] }),
    field("Contexts whose callers are ours", "context", { placeholder: "none" }), field("Service", "service", { placeholder: "that of calls" }),
  ], "Import", () => "v1/cdrs/imports", imported)),
  may("support") ? card("Check a carrier’s file", upload(field("Carrier’s tariff", "carrier", { required: true }), "Compare", (carrier) => path`v1/cdrs/comparisons/${carrier}`, compared))
    : note("This token may only read."),
] });

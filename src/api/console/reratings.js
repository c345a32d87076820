// Pricing a span of time anew: first a dry run, then its corrections.

import { h } from "./dom.js";
import { counted, isNegative, money, negated, when } from "./format.js";
import { ask, button, field, form, timeField } from "./forms.js";
import { live } from "./live.js";
import { amount, badge, below, card, facts, link, note, table, tile } from "./parts.js";
import { get, may, path, query, request } from "./server.js";

const SKIPPED = {
  roaming: "that a partner or an assertion has paid or priced",
  no_history: "of an older release, erased, or with too many changes of terms",
  no_price: "for which the catalog has no price now",
  bundle: "that were free and so drew on no bundle, although one might have paid",
  dearer: "that would have become dearer",
};

const kind = (run) => (run.dry_run ? "Dry run" : "Corrections");
const state = (run) => badge(run.state, { done: "good", interrupted: "bad" }[run.state]);
const direction = ({ difference }) => (difference === "0" ? "nothing in all" : isNegative(difference) ? `${money(negated(difference))} back to customers` : `${money(difference)} more from customers`);

async function begin(order, catalog_version) {
  const run = await request("POST", `v1/reratings?${query({ wait: "false", catalog_version })}`, { body: order });
  location.hash = path`#/re-rating/${run.id}`;
}

export function reratings() {
  const fields = [
    timeField("From", "from", { required: true }), timeField("Until", "to", { required: true }),
    field("Account", "account", { placeholder: "all" }), field("Service", "service", { placeholder: "all" }),
    field("Called numbers", "called", { placeholder: "all, or like 41*" }), field("Reason", "reason", { placeholder: "optional" }),
    field("Only in the customer’s favour", "only_lower", { type: "checkbox" }),
  ];
  const runs = live(() => get("v1/reratings"), ({ items }) => table(items, [
    ["Run", (run) => [link("re-rating", run.id, kind(run)), below(when(run.updated))]],
    ["Span", (run) => `${when(run.from)} to ${when(run.to)}`, "extra"],
    ["State", state],
    ["Difference", (run) => amount(run.difference), "number"],
  ], "Nothing has been re-rated."));
  const fresh = may("admin") ? form(fields, "Dry run", (values) => begin({ ...values, dry_run: true })) : note("An admin can start one.");
  return { title: "Re-rating", page: [card("After a wrong price", note("Put the right price in force first. A dry run then shows what would change, and books nothing."), fresh), card("Latest runs", runs)] };
}

const post = (run) => button(run.dry_run ? "Post the corrections" : "Post the rest", async () => {
  const { from, to, account, service, called, only_lower, reason } = run;
  const details = [run.dry_run && `That is ${direction(run)}, for ${counted(run.changed, "charge")}.`, "Sessions that are still open are corrected when they end. Nothing is posted twice."];
  if (await ask("Post the corrections?", details, "Post them", "primary")) await begin({ from, to, account, service, called, only_lower, reason }, run.catalog_version);
}, "primary");

const describe = (run) => [
  h("div.tiles",
    tile(kind(run), state(run), run.state === "running" ? `${counted(run.read, "record")} read${run.reached ? `, up to ${when(run.reached)}` : ""}` : run.cause ?? (run.dry_run && "nothing is booked")),
    tile("Difference", money(run.difference), direction(run)),
    tile("Charges that differ", run.changed.toLocaleString(), `of ${run.records.toLocaleString()}`)),
  may("admin") && run.state === (run.dry_run ? "done" : "interrupted") && h("section.card", post(run)),
  run.state !== "running" && card("By account",
    table(run.accounts, [["Account", (own) => link("accounts", own.account)], ["Pays more", (own) => amount(own.difference), "number"]], "No account pays more or less.", (own) => own.account),
    run.account_count > run.accounts.length && note(`These are the largest of ${run.account_count.toLocaleString()}.`),
    Object.entries(run.skipped).map(([why, count]) => note(`Left at their price: ${counted(count, "charge")} ${SKIPPED[why]}.`))),
  card("Details", facts({
    From: when(run.from), Until: when(run.to), Account: run.account, Service: run.service, "Called numbers": run.called,
    "Only in the customer’s favour": run.only_lower && "yes", Reason: run.reason, "Catalog version": run.catalog_version,
  })),
];

export const rerating = (id) => ({ title: "Re-rating", page: live(() => get(path`v1/reratings/${id}`), describe, 500) });

// The alerts of fraud rules, and how an account stands with those rules.

import { h } from "./dom.js";
import { money, when } from "./format.js";
import { ask, button } from "./forms.js";
import { listed, listing } from "./lists.js";
import { badge, below, card, link, note, table } from "./parts.js";
import { may, path, request, session } from "./server.js";

const BOUNDS = { spend: "spent too much", count: "called too often", concurrent: "too many calls at once" };
const ACTIONS = { refuse: "such calls are refused", notify: "its calls go on", suspend: "the account was suspended" };
const mayAct = () => may("support") && !session.operator.reseller;

const acknowledge = ({ id }) => button("Acknowledge", async () => (await request("POST", path`v1/alerts/${id}/acknowledgement`), "The alert is acknowledged."));

const alertTable = (all, none) => table(all, [
  ["Alert", (own) => [link("accounts", own.account), ": ", h("strong", own.rule),
    below(`${own.line === own.account ? "" : `${own.line}: `}${BOUNDS[own.bound]}; ${ACTIONS[own.action]}`), below(when(own.time))]],
  ["Seen by", (own) => own.acknowledged_by ?? (mayAct() && acknowledge(own)), "number"],
], none);

export const alerts = () => ({ title: "Alerts", page: [
  card("Open", listed(listing("v1/alerts", { open: "true" }), (items) => alertTable(items, "No fraud rule has tripped."))),
  card("Acknowledged", listed(listing("v1/alerts", { open: "false" }, { size: 10, every: 5000 }), (items) => alertTable(items, "None in the last 90 days."))),
] });

const span = (seconds) => (seconds % 3600 === 0 ? `${seconds / 3600} h` : seconds % 60 === 0 ? `${seconds / 60} min` : `${seconds} s`);

export function standing(id, { items, exempt }) {
  const route = path`v1/accounts/${id}/fraud`;
  const used = (own) => [
    own.spend && `${money(own.spent)} of ${money(own.spend)} in ${span(own.within_seconds)}`,
    own.count !== null && `${own.calls} of ${own.count} calls in ${span(own.within_seconds)}`,
    own.concurrent !== null && `${own.open} of ${own.concurrent} at once`,
  ].filter(Boolean).map((text) => below(text));
  const toggle = ({ rule, exempt: isExempt }) => button(isExempt ? "Apply" : "Exempt", async () => {
    if (!isExempt && !(await ask(`Exempt ${id} from ${rule}?`, "The rule then no longer bounds this account or its lines.", "Exempt it"))) return null;
    const all = exempt.includes("*") ? items.map((own) => own.rule) : exempt.filter((name) => items.some((own) => own.rule === name));
    await request("PUT", route, { body: { exempt: isExempt ? all.filter((own) => own !== rule) : [...all, rule] } });
    return `${rule} ${isExempt ? "applies to" : "no longer applies to"} ${id}.`;
  });
  const release = button("Release", async () => (await request("POST", `${route}/release`), `${id} is released, and its counts start again.`), "primary");
  return items.length > 0 && card("Fraud rules",
    table(items, [
      ["Rule", (own) => [own.rule, " ", own.exempt ? badge("exempt") : own.tripped && badge("tripped", "bad"), used(own)]],
      may("admin") && mayAct() && ["Action", toggle, "number"],
    ], "", (own) => own.rule),
    mayAct() && items.some((own) => own.tripped) && note(release));
}

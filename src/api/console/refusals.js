// Why calls were refused or cut off.

import { h } from "./dom.js";
import { counted, money, toTime, when, zone } from "./format.js";
import { field, form } from "./forms.js";
import { goTo, listed, listing } from "./lists.js";
import { badge, below, link, note, table } from "./parts.js";
import { query } from "./server.js";

const short = ({ limit, available, needed }) => `The limit of ${money(limit)} had ${money(available)} left${needed > 0 ? `, and ${money(needed)} was needed` : ""}.`;
const named = (own) => `${short(own)}${own.detail ? ` It is of the limits “${own.detail}”.` : ""}`;

/** Each reason's name, and what it makes of the figures. */
const REASONS = {
  no_funds: ["No money", ({ available, needed, reserved }) => available
    && `${money(available)} was available, and ${money(needed)} was needed.${reserved ? ` Open sessions held ${money(reserved)}.` : ""}`],
  monthly_limit: ["Monthly limit", short],
  shared_monthly_limit: ["Shared monthly limit", short],
  period_limit: ["Limit of the period", named],
  session_limit: ["Limit of one session", named],
  event_limit: ["Limit of one event", named],
  max_sessions: ["Too many sessions", ({ detail }) => `At most ${counted(detail, "session")} may be open at once.`],
  suspended: ["Suspended", ({ detail }) => detail],
  blocked: ["Blocked", () => "This SIM or number is blocked."],
  barred: ["Barred number", ({ detail }) => detail && `Calls to ${detail} are barred.`],
  barred_by_tariff: ["Barred number", () => "The tariff bars it."],
  no_tariff: ["No price", () => "The catalog has no service or rate for it."],
  unknown_user: ["Unknown user", () => "No account had this identity."],
  stopped: ["Stopped", () => "An operator or a composite has ended it."],
  fraud: ["Fraud rule", (own) => `The rule “${own.detail}” has stopped it.${own.available ? ` ${short(own)}` : ""}`],
  too_many: ["Server’s limit", () => "It had too many sessions or services."],
  home_refused: ["Refused by the home network"],
  home_unreachable: ["Home network out of reach"],
  payment_refused: ["Payment refused"],
  no_ticket: ["No ticket"],
  wrong_password: ["Wrong password", ({ detail }) => detail && `${detail[0].toUpperCase()}${detail.slice(1)}.`],
};

function why(refusal) {
  const [name, tell] = REASONS[refusal.reason] ?? [refusal.reason];
  const other = refusal.decided_by && refusal.decided_by !== refusal.account && [" of ", link("accounts", refusal.decided_by)];
  return [h("strong", name), other, " ", refusal.cut_off && badge("cut off", "bad"), refusal.count > 1 && badge(counted(refusal.count, "time")), below(tell?.(refusal))];
}

/** `id` is the account whose list it is, if any. */
export const refusalTable = (refusals, id, none) => table(refusals, [
  ["Time", (own) => [when(own.time), below(own.called ? `to ${own.called}` : own.service), !id && h("small.narrow", own.account ? link("accounts", own.account) : own.identities[0])], "by"],
  !id && ["Who", (own) => [own.account && link("accounts", own.account), below(own.identities.join(", "))], "extra"],
  ["Why", why],
], none);

export function refusals({ account, identity, from, to }) {
  const fields = [
    field("Account", "account", { value: account }),
    field("Or the caller’s number", "identity", { value: identity, type: "tel" }),
    field(`First day (${zone()})`, "from", { value: from, type: "date" }),
    field("Last day", "to", { value: to, type: "date" }),
  ];
  const filter = form(fields, "Filter", (values) => goTo(`#/refusals?${query(values)}`));
  const list = listing("v1/refusals", { account, identity, from: from && toTime(from), to: to && toTime(to, 1) }, { newest: "kept" });
  const page = h("section.card", filter, listed(list, (items) => refusalTable(items, account, "Nothing of that kind was refused or cut off.")),
    note("Refusals are kept for 30 days. A call that is neither here nor among the charges has not reached this server."));
  return { title: account ? `Refusals of ${account}` : "Refusals", page };
}

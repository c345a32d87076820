// An account's limits, as sentences.

import { h } from "./dom.js";
import { counted, money, when } from "./format.js";
import { below } from "./parts.js";

const among = (names) => new Intl.ListFormat("en").format(names);
const where = (domain) => (domain === "home" ? " at home" : domain ? ` in the network of ${domain}` : "");

function ofSet({ name, group, services, session, event, period, discounts, overdrafts }) {
  const of = services.length ? ` of ${among(services)}` : "";
  const source = [name && `the limits “${name.replace("profile/", "")}”`, group && `the group ${group}`].filter(Boolean).join(" of ");
  return [
    session && `One session${of} may cost at most ${money(session)}.`,
    event && `One event${of} may cost at most ${money(event)}.`,
    period && `Usage${of} may cost at most ${money(period.limit)} in ${counted(period.days, "day")}. ${money(period.used)} is used until ${when(period.ends)}.`,
    ...discounts.map(({ domain, service, percent }) => `Usage${service ? ` of ${service}` : of}${where(domain)} has a discount of ${percent}%.`),
    ...overdrafts.map(({ domain, depth }) => `For usage${of}${where(domain)}, the balance may go ${money(depth)} below zero.`),
  ].filter(Boolean).map((text) => [text, source && below(`From ${source}`)]);
}

export function limitSentences(account, sets) {
  const { credit_limit, monthly_limit, shared_monthly_limit, max_sessions, barred, payer } = account;
  const allowed = barred?.filter((own) => own.startsWith("!")).map((own) => own.slice(1));
  const sentences = [
    payer ? `The funds and the shared limits of ${payer} apply too.` : credit_limit === "0" ? "Prepaid: it has no credit limit." : `Postpaid: the balance may go ${money(credit_limit)} below zero.`,
    monthly_limit ? `Usage may cost at most ${money(monthly_limit)} a month. ${money(account.spent_this_month)} is used.` : `Usage has cost ${money(account.spent_this_month)} this month, and has no monthly limit.`,
    shared_monthly_limit
      ? `With its lines it may spend at most ${money(shared_monthly_limit)} a month. ${money(account.shared_spent_this_month)} is used.`
      : account.lines > 0 && `With its lines it has spent ${money(account.shared_spent_this_month)} this month.`,
    max_sessions !== null && `It may have ${counted(max_sessions, "session")} at once.`,
    barred && `It may not call ${among(barred.filter((own) => !own.startsWith("!")))}${allowed.length ? `, except for ${among(allowed)}` : ""}.`,
    ...sets.flatMap(ofSet),
  ];
  return h("ul.sentences", sentences.filter(Boolean).map((text) => h("li", text)));
}

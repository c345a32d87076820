// Finding an account.

import { h } from "./dom.js";
import { field, form } from "./forms.js";
import { listed, listing } from "./lists.js";
import { live } from "./live.js";
import { amount, badge, below, link, table } from "./parts.js";
import { get, path, query, unless } from "./server.js";

const STATES = {
  active: "active", suspended: "suspended", payer_suspended: "payer suspended", reseller_suspended: "reseller suspended",
  reseller_no_funds: "reseller has no funds", no_funds: "no funds", payer_no_funds: "payer has no funds", limit_reached: "limit reached", blocked: "blocked", busy: "has its most sessions",
};

export function state(account) {
  const hasBundles = ["no_funds", "payer_no_funds", "limit_reached"].includes(account.state) && account.bundles.length > 0;
  return badge(STATES[account.state] + (hasBundles ? ", only bundles" : ""), account.state === "active" ? "good" : hasBundles ? "plain" : "bad");
}

export const accountTable = (accounts, none) => table(accounts, [
  ["Account", (account) => [link("accounts", account.id), below(account.name)]],
  ["Identities", (account) => account.identities.join(", "), "extra"],
  ["State", state],
  ["Balance", (account) => [amount(account.balance), account.payer && below(`${account.payer} pays`)], "number"],
], none);

/** Digits alone may be a phone number or an IMSI, and anything may be an id. */
async function find(text) {
  const identities = /^\d+$/.test(text) ? [`e164:${text}`, `imsi:${text}`] : [text, `sip:${text}`];
  const routes = [path`v1/accounts/${text}`, ...identities.map((identity) => path`v1/accounts?identity=${identity}`)];
  const answers = await Promise.all(routes.map((route) => get(route).catch(unless(400, 404))));
  const found = answers.flatMap((answer) => answer?.items ?? answer ?? []);
  return [...new Map(found.map((account) => [account.id, account])).values()];
}

export function accounts({ search }) {
  const input = field("Account or identity", "search", { type: "search", value: search, placeholder: "+41790000001, an IMSI, a SIP address or an id" });
  const finder = form(input, "Find", async (values) => {
    const found = values.search ? await find(values.search) : [];
    location.hash = found.length === 1 ? path`#/accounts/${found[0].id}` : `#/accounts?${query(values)}`;
  });
  const list = search
    ? live(() => find(search), (found) => accountTable(found, `No account has the id or the identity “${search}”.`), 5000)
    : listed(listing("v1/accounts"), (items) => accountTable(items, "There are no accounts yet."));
  return { title: "Accounts", page: h("section.card", finder, list), focus: input.querySelector("input") };
}

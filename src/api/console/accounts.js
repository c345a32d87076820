// Finding an account.

import { h } from "./dom.js";
import { field, form } from "./forms.js";
import { listed, listing } from "./lists.js";

import { amount, badge, below, link, table } from "./parts.js";
import { get, may, PATIENCE, path, query } from "./server.js";
import { createAccount } from "./settings.js";

const STATES = {
  active: "active", closed: "closed", suspended: "suspended", payer_suspended: "payer suspended", reseller_suspended: "reseller suspended",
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

export function accounts({ search }) {
  const input = field("Name, number or id", "search", { type: "search", value: search, placeholder: "or any part of it" });
  const finder = form(input, "Find", async (values) => {
    const { items } = values.search ? await get(`v1/accounts?${query({ ...values, limit: 2 })}`, { patience: PATIENCE.long }) : { items: [] };
    location.hash = items.length === 1 ? path`#/accounts/${items[0].id}` : `#/accounts?${query(values)}`;
  }, { more: may("desk") && createAccount() });
  const isNumber = /^[\d\s+()./-]{5,}$/.test(search ?? "");
  const none = search ? [`No account fits “${search}”. `, isNumber && h("a", { href: `#/refusals?${query({ identity: search })}` }, "Refusals of this number")] : "There are no accounts yet.";
  const list = listed(listing("v1/accounts", { search }, search ? { every: 10_000 } : {}), (items) => accountTable(items, none));
  return { title: "Accounts", page: h("section.card", finder, list), focus: input.querySelector("input") };
}

// Operators' tokens, and the audit log.

import { fill, h } from "./dom.js";
import { inCurrency, money, when } from "./format.js";
import { amountField, ask, button, field, form } from "./forms.js";
import { listed, listing } from "./lists.js";
import { live } from "./live.js";
import { badge, below, card, table } from "./parts.js";
import { get, path, request } from "./server.js";

function result({ status }) {
  if (!status) return badge("unknown");
  return status < 300 ? badge("done", "good") : badge(status < 500 ? "refused" : "failed", "bad");
}

const changeTable = (changes) => table(changes, [
  ["By", (change) => [change.by, below(when(change.time))], "by"],
  ["Change", (change) => [change.summary ? inCurrency(change.summary) : [`${change.method} ${change.path}`, below(change.body)], below(change.cause && inCurrency(change.cause))]],
  ["Result", result, "number"],
], "Nobody has changed anything yet.");

export function access() {
  const secret = h("div");
  const revoke = ({ name }) => button("Revoke", async () => {
    if (!(await ask(`Revoke the token of ${name}?`, "It stops working at once, also for traces and downloads that are running.", "Revoke it"))) return null;
    await request("DELETE", path`v1/tokens/${name}`);
    fill(secret);
    return `The token of ${name} is revoked.`;
  }, "danger");
  const tokens = live(() => get("v1/tokens"), ({ items }) => table(items, [
    ["Name", (token) => token.name],
    ["Role", (token) => [token.role, token.reseller && ` of ${token.reseller}`,
      below([token.max_amount && `${money(token.max_amount)} at once`, token.max_per_day && `${money(token.max_per_day)} a day`].filter(Boolean).join(", "))]],
    ["Made", (token) => when(token.created), "extra"],
    ["Action", revoke, "number"],
  ], "There is only the admin token. Give each operator one, and the log will say who did what.", (token) => token.name));
  const fields = [
    field("Name", "name", { required: true }), field("Role", "role", { choices: ["read-only", "support", "desk", "admin"] }), field("Only for the reseller", "reseller", { placeholder: "all accounts" }),
    amountField("Most at once", "max_amount", { placeholder: "a desk has 100" }), amountField("Most a day", "max_per_day", { placeholder: "a desk has 1000" }),
  ];
  const issue = form(fields, "Make a token", async (body, element) => {
    fill(secret);
    const { token } = await request("POST", "v1/tokens", { body });
    fill(secret, h("p.done", `Copy the token of ${body.name} now, because it is not shown again:`, h("code.block", token)));
    element.reset();
    return `${body.name} has a token.`;
  });
  return { title: "Access", page: [card("Tokens", issue, secret, tokens), card("Audit log", listed(listing("v1/changes", {}, { newest: "kept" }), changeTable))] };
}

// Making an account, and changing its settings and identities.

import { h } from "./dom.js";
import { money } from "./format.js";
import { amountField, ask, button, countField, dialog, field } from "./forms.js";
import { badge, note, table } from "./parts.js";
import { get, may, path, request, session } from "./server.js";

const PROFILE = ["identities", "credit_limit", "group", "payer", "monthly_limit", "thresholds", "payer_certificate", "name", "limits", "reseller",
  "shared_monthly_limit", "max_sessions", "barred", "shared_terms"];
/** The set of limits that this page keeps. Others stay as they are. */
const OWN_SET = "all";

/** A number or a pattern as it is dialled, without its prefix and with its country code. Null if it has neither prefix. */
function international(typed) {
  const [text, { country_code, national_prefix, international_prefix }] = [typed.replace("(0)", "").replace(/[\s()./\p{Cf}-]/gu, ""), session.node];
  const prefixes = [["+", ""], [international_prefix, ""], [national_prefix, country_code]];
  const [old, code] = prefixes.find(([prefix]) => prefix && text.startsWith(prefix)) ?? [];
  return old && code !== null ? code + text.slice(old.length) : null;
}

function toIdentity(text) {
  if (/^\w+:/.test(text)) return text;
  if (text.includes("@")) return `sip:${text}`;
  const ends = text.split("..").map(international);
  if (ends.every((own) => /^\d+$/.test(own))) return `e164:${ends.join("..")}`;
  throw new Error(`Write “${text}” with its country code, like +41790000001, or a SIM like imsi:228010000000001.`);
}

const toPattern = (text) => text.replace(/^(!?)\s*([+\d][\d\s]*\*?)$/, (_, not, number) => not + (international(number) ?? number.replaceAll(" ", "")));

const words = (text) => text.split(/[,;\n]/).map((own) => own.trim()).filter(Boolean);
const IDENTITY_HINT = "Like +41790000001, a range +41445550100..+41445550199, imsi:228010000000001 or ada@example.com";
const warned = (text, { warnings = [] }) => [text, ...warnings.map((own) => `Mind: ${own}.`)].join(" ");
const resellerField = (value) => !session.operator.reseller && field("Reseller", "reseller", { value, placeholder: "none" });

/** With a `payer`, it is a line of that firm. */
export const createAccount = (payer) => button(payer ? "Add a line" : "New account", async () => {
  const { plans } = await get("v1/offers");
  const fields = [
    field("Account id", "id", { required: true, hint: "A customer number is best, since an id stays in the books." }),
    field("Name", "name"),
    field("Numbers and SIMs", "identities", { hint: `${IDENTITY_HINT}, with commas between them. A firm needs none.` }, (text) => words(text).map(toIdentity)),
    field("Paid for by the account", "payer", { value: payer, placeholder: "itself" }),
    !payer && [amountField("Opening balance", "balance"), amountField("Credit limit", "credit_limit", { placeholder: "none: prepaid" }), resellerField()],
    plans.length > 0 && field("Plan", "plan", { choices: [["", "none"], ...plans.map((own) => [own.id, `${own.id}, ${money(own.fee)}`])] }),
  ];
  await dialog(payer ? `A new line of ${payer}` : "A new account", fields, "Create", async (values) => {
    const { id, balance, plan, ...profile } = Object.fromEntries(Object.entries(values).filter(([, value]) => value !== null));
    const report = await request("POST", "v1/imports", { body: { accounts: [{ id, profile, balance, plan }] } });
    if (report.conflicts.length) throw new Error(`Nothing was made: ${report.conflicts[0].cause}.`);
    if (!report.created) throw new Error(`The account ${id} exists already.`);
    if (!payer) await new Promise((done) => (addEventListener("hashchange", done, { once: true }), (location.hash = path`#/accounts/${id}`)));
    return warned(`The account ${id} is made.${report.unpaid_fees === "0" ? "" : ` Its plan starts once its funds cover ${money(report.unpaid_fees)}.`}`, report);
  });
});

/** Changes only what has been changed in the form, so that a colleague's change to the rest stays. */
async function save(shown, wanted) {
  const route = path`v1/accounts/${shown.id}`;
  const now = await get(route);
  const isChanged = (name) => name in wanted && JSON.stringify(wanted[name]) !== JSON.stringify(shown[name]);
  const body = Object.fromEntries(PROFILE.map((name) => [name, isChanged(name) ? wanted[name] : now[name]]));
  if (wanted.password) body.password = wanted.password;
  return warned(`The settings of ${shown.id} are saved.`, await request("PUT", route, { body }));
}

export const edit = (account) => button("Edit", () => dialog(`Edit ${account.id}`, [
  field("Name", "name", { value: account.name }),
  field("Paid for by the account", "payer", { value: account.payer, placeholder: "itself", hint: "Its own balance is not used while another pays." }),
  resellerField(account.reseller),
  field("New password for RADIUS", "password", { type: "password", autocomplete: "new-password", placeholder: account.can_log_in ? "unchanged" : "none",
    hint: "It is never shown again. The user name is a number, or an identity like nai:ada." }),
  field("Its lines have its plan’s prices and its discounts", "shared_terms", { type: "checkbox", checked: account.shared_terms }),
], "Save", (values) => save(account, values)));

export const setLimits = (account) => button("Set limits", () => {
  const { [OWN_SET]: own = {}, ...others } = account.limits ?? {};
  const none = { placeholder: "no limit" };
  const fields = [
    amountField("Credit limit", "credit_limit", { value: account.credit_limit, hint: "How far the balance may go below zero. With 0 it is prepaid." }),
    amountField("Monthly limit", "monthly_limit", { value: account.monthly_limit, ...none }),
    amountField("Monthly limit with all its lines", "shared_monthly_limit", { value: account.shared_monthly_limit, ...none }),
    amountField("Limit of one session", "session", { value: own.session, ...none }),
    countField("Most sessions at once", "max_sessions", { value: account.max_sessions, ...none }),
    field("Barred numbers", "barred", { value: account.barred?.join(", "), hint: "+41900* bars all that begin so, and !+41900123 makes an exception." }, (text) => words(text).map(toPattern)),
  ];
  return dialog(`Limits of ${account.id}`, fields, "Save", ({ session: most, ...values }) => {
    const set = { ...own, session: most };
    const limits = { ...others, ...((set.session || set.event || set.period) && { [OWN_SET]: set }) };
    return save(account, { ...values, credit_limit: values.credit_limit ?? "0", ...(most !== (own.session ?? null) && { limits }) });
  });
});

export function identities(account) {
  const route = (identity) => path`v1/accounts/${account.id}/identities/${identity}`;
  const ends = (identity) => identity.replace("e164:", "").split("..");
  const isWithin = ([first, last = first], [from, to]) => first.length === to?.length && from <= first && last <= to;
  const isBlocked = (identity) => account.blocked.some((own) => own === identity || isWithin(ends(identity), ends(own)));
  const act = (label, [method, rest], done, question) => (identity) => button(label, async () => {
    if (question && !(await ask(`${label} ${identity}?`, question, label))) return null;
    await request(method, route(identity) + rest);
    return `${identity} ${done}.`;
  });
  const block = act("Block", ["POST", "/block"], "is blocked", "Its open sessions are stopped, and new ones refused. Emergency calls go on.");
  const unblock = act("Unblock", ["DELETE", "/block"], "is no longer blocked");
  const removeOne = act("Remove", ["DELETE", ""], "is removed", "Another account can then have it.");
  const blockPart = (own) => (!own.includes("..") ? block(own) : button("Block", () => dialog("Block a number, or the whole range",
    field("Number or range", "identity", { value: own, required: true }, toIdentity), "Block",
    async ({ identity }) => (await request("POST", `${route(identity)}/block`), `${identity} is blocked.`), "danger")));
  const remove = (own) => (!own.includes("..") ? removeOne(own) : button("Remove", () => dialog("Remove a number, or the whole range",
    field("Number or range", "identity", { value: own, required: true }, toIdentity), "Remove",
    async ({ identity }) => (await request("DELETE", route(identity)), `${identity} is removed.`), "danger")));
  const add = button("Add a number or SIM", () => dialog(`A number or SIM for ${account.id}`,
    field("Number or SIM", "identity", { required: true, hint: IDENTITY_HINT }, toIdentity), "Add",
    async ({ identity }) => warned(`${identity} is added.`, await request("PUT", route(identity)))));
  return [
    table([...new Set([...account.identities, ...account.blocked])], [
      ["Identity", (own) => [own, " ", isBlocked(own) && badge("blocked", "bad")]],
      may("support") && ["Action", (own) => h("div.buttons.end", (isBlocked(own) ? unblock : blockPart)(own), may("desk") && remove(own)), "number"],
    ], "It has no number or SIM.", (own) => own),
    may("desk") && account.state !== "closed" && note(add),
  ];
}

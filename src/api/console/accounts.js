// Finding an account, and looking after it.

import { chargeTable } from "./charges.js";
import { chart } from "./chart.js";
import { action, badge, card, clock, facts, field, fill, form, h, link, live, paged, region, table, tile, usage, when } from "./parts.js";
import { get, may, path, send, unless } from "./server.js";

const LATEST = 100;

const state = (account) => (account.suspended ? badge("suspended", "bad") : badge("active", "good"));

const accountTable = (accounts, none) => table(accounts, [
  ["Account", (account) => link("accounts", account.id)],
  ["Identities", (account) => account.identities.join(", "), "extra"],
  ["State", state],
  ["Balance", (account) => account.balance, "number"],
], none);

/** Digits alone may be a phone number or an IMSI, and anything may be an id. */
async function find(text) {
  const identities = /^\d+$/.test(text) ? [`e164:${text}`, `imsi:${text}`] : [text, `sip:${text}`];
  const routes = [path`v1/accounts/${text}`, ...identities.map((identity) => path`v1/accounts?identity=${identity}`)];
  const answers = await Promise.all(routes.map((route) => get(route).catch(unless(400, 404))));
  const found = answers.flatMap((answer) => answer?.items ?? answer ?? []);
  return [...new Map(found.map((account) => [account.id, account])).values()];
}

export async function accounts() {
  const all = await paged("v1/accounts?", (items) => accountTable(items, "There are no accounts yet. `tariffa account create` makes one."));
  const list = h("div", all);
  const input = h("input", { name: "text", type: "search", placeholder: "+41790000001, an IMSI, a SIP address or an id" });
  const search = form(field("Account or identity", input), "Find", async ({ text }) => {
    const found = text.trim() && (await find(text.trim()));
    if (found.length === 1) location.hash = path`#/accounts/${found[0].id}`;
    else fill(list, found ? accountTable(found, `No account has the id or the identity “${text}”.`) : all);
  });
  return { title: "Accounts", page: h("section.card", search, list), focus: input };
}

/** Works back from today's balance, as far as both lists reach. */
function balances({ account, sessions, movements, records }) {
  const paid = (record) => record.lines.filter((line) => (line.payer ?? record.payer) === account.id);
  const changes = [
    ...movements.items.map((movement) => [movement.id, Number(movement.amount)]),
    ...records.items.map((record) => [record.id, -paid(record).reduce((sum, line) => sum + Number(line.amount), 0)]),
  ].filter(([id]) => [movements, records].every((list) => !list.next || id >= list.next));
  const running = account.payer ? 0 : sessions.reduce((sum, session) => sum + Number(session.paid), 0);
  let [balance, time] = [Number(account.balance) + running, Date.now()];
  const points = [[time, Number(account.balance)]];
  for (const [id, amount] of changes.sort(([first], [second]) => (first < second ? 1 : -1))) {
    // An id starts with the microsecond of its booking.
    points.unshift([(time = Math.min(time, parseInt(id.slice(0, -2), 16) / 1000)), balance]);
    balance -= amount;
  }
  return changes.length ? points : [];
}

function limits(account, documents) {
  // Each line of a document is one rule, whose elements with text are its terms.
  const rules = (document) => [...document.matchAll(/^ +<(\w+)>(.+)<\/\1>$/gm)];
  const entities = { lt: "<", gt: ">", amp: "&", quot: '"', apos: "'" };
  const terms = (rule) => rule.replace(/<(\w+)>(?=[^<])/g, ", $1 ").replace(/<[^>]*>/g, "").replace(/^, /, "").replace(/&(\w+);/g, (_, name) => entities[name]);
  const names = { service: "Applies to", maxunit: "At most", negative: "Overdraft" };
  return card("Limits",
    facts({ "Credit limit": account.credit_limit, "Monthly limit": account.monthly_limit ?? "none", "Spent this month": account.spent_this_month,
      "Shared monthly limit": account.shared_monthly_limit, "Spent with its lines": account.lines ? account.shared_spent_this_month : null,
      "Most sessions": account.max_sessions, Barred: account.barred?.join(", ") }),
    Object.entries(account.limits ?? {}).map(([name, { services, session, event, period }]) => [h("h3", `Limits: ${name}`), facts({
      "Applies to": services.join(", ") || "all", "A session": session, "An event": event,
      "A period": period && `${period.limit} in ${period.days} days`, "Spent this period": account.spent_this_period[name],
    })]),
    documents.map(({ name, sucl }) => [h("h3", name ? `Usage limits: ${name}` : "Usage limits"),
      h("dl", rules(sucl).map(([, element, rule]) => [h("dt", names[element] ?? element), h("dd", terms(rule))]))]));
}

export async function account(id) {
  const route = path`v1/accounts/${id}`;
  const change = async (...parts) => {
    await send(...parts);
    await refresh();
  };
  const stop = (session) => session.stopping ? badge("stopping", "bad") : may("support") && !session.offline && action("Stop", () =>
    change("DELETE", path`v1/sessions/${session.id}` + (session.service ? path`?service=${session.service}` : "")), { tone: "danger" });

  const figures = region((now) => h("div.tiles",
    tile("Balance", now.balance, "VU"), tile("Reserved", now.reserved, "by open sessions"),
    tile("Available", now.available, now.payer ? "but its payer pays" : "with credit"), tile("State", state(now), `made ${new Date(now.created).toLocaleDateString()}`)));
  const suspension = region((suspended) => suspended
    ? action("Lift the suspension", () => change("DELETE", `${route}/suspension`))
    : action("Suspend", () => change("POST", `${route}/suspension`), { tone: "danger", confirm: `Suspend ${id}, and stop its sessions?` }));
  const history = region((data) => card("Balance over time",
    chart("Balance", [{ name: "VU", points: balances(data) }], { label: when, steps: true, none: "No money has moved yet." })));
  const open = region((sessions) => card("Open sessions", table(sessions, [
    ["Started", (session) => clock(session.started)],
    ["Client", (session) => session.client ?? session.service, "extra"],
    ["Called", (session) => session.called],
    ["Paid", (session) => session.paid, "number"],
    ["Reserved", (session) => session.reserved, "number extra"],
    ["Action", stop, "number"],
  ], "No session is open. One appears here as it starts.")));
  const details = region(([now, documents]) => h("div.columns",
    card("Details", facts({
      Identities: now.identities.length ? now.identities.map((identity) => h("div", identity)) : "none",
      Payer: now.payer && link("accounts", now.payer),
      Group: now.group,
      Lines: now.lines || null,
      Reseller: now.reseller,
      Blocked: now.blocked.join(", ") || null,
      Suspended: now.suspension && [now.suspension.kind === "all" ? "from everything" : "from what is chargeable", now.suspension.reason].filter(Boolean).join(": "),
      "After this period": now.plan?.next && (now.plan.next.id ?? "no plan"),
      Plan: now.plan && `${now.plan.id}, ${now.plan.paid_until ? `paid until ${when(now.plan.paid_until)}` : "unpaid"}`,
    })),
    limits(now, documents)));
  const bundles = region((all) => card("Bundles", table(all, [
    ["Bundle", (bundle) => bundle.bundle],
    ["Expires", (bundle) => when(bundle.expires) ?? "never", "extra"],
    ["Left", (bundle) => (bundle.unlimited ? "unlimited" : bundle.unit ? usage(Number(bundle.left), bundle.unit) : `${bundle.left} VU`), "number"],
  ], "The account has no bundle.")));
  const charges = region((records) => card("Latest charges", chargeTable(records.slice(0, 10), false),
    records.length > 10 && h("p", link("charges-of", id, "All charges of this account"))));

  const documents = (await get(`${route}/sucls`).catch(unless(404)))?.items ?? [];
  async function refresh() {
    const [now, { items: sessions }, movements, records] = await Promise.all([
      route, path`v1/sessions?account=${id}`, `${route}/movements?order=newest&limit=${LATEST}`,
      path`v1/records?account=${id}&order=newest&limit=${LATEST}`,
    ].map(get));
    figures.show(now);
    suspension.show(now.suspended);
    history.show({ account: now, sessions, movements, records });
    open.show(sessions);
    details.show([now, documents]);
    bundles.show(now.bundles);
    charges.show(records.items);
  }

  const amount = h("input", { name: "amount", required: true, inputmode: "decimal", autocomplete: "off" });
  const topUp = form([field("Amount", amount), field("Reason", h("input", { name: "reason", placeholder: "optional" }))], "Top up", async (values, key) => {
    const movement = await send("POST", `${route}/topups`, { body: { amount: values.amount.trim(), reason: values.reason || null }, key });
    topUp.reset();
    refresh().catch(() => {});
    return `Added ${movement.amount}. The balance is ${movement.balance}.`;
  });
  const actions = may("support") && h("section.card.actions", topUp, suspension);
  return { title: id, page: await live(h("div", figures, actions, open, history, details, bundles, charges), 1000, refresh) };
}

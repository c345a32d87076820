// One account: its funds, what it is using and what it has been charged.

import { accountTable, state } from "./accounts.js";
import { standing } from "./alerts.js";
import { book, wasBooked } from "./bookings.js";
import { bookedAt, chargeTable, shareOf } from "./charges.js";
import { chart } from "./chart.js";
import { endings, STAGES } from "./closure.js";
import { h } from "./dom.js";
import { ago, clock, counted, day, figure, millionths, money, roughly, sum, unit, when } from "./format.js";
import { amountField, ask, button, dialog, field, form } from "./forms.js";
import { limitSentences } from "./limits.js";
import { listed, listing } from "./lists.js";
import { reading, view } from "./live.js";
import { bundleTable, changePlan, keepPlan, sellBundle } from "./offers.js";
import { amount, badge, below, card, empty, facts, link, note, table, tile } from "./parts.js";
import { refusalTable } from "./refusals.js";
import { get, may, path, query, request, session as signedIn } from "./server.js";
import { createAccount, edit, identities, setLimits } from "./settings.js";
import { setTax, statementAddress } from "./statements.js";
import { adjust, chargeFee, reverse } from "./undo.js";
import { redeem } from "./vouchers.js";

const LATEST = 100;
const KINDS = { topup: "Top-up", adjustment: "Adjustment", roaming: "Roaming", settlement: "Settlement", payment: "Payment", payout: "Payout", write_off: "Write-off", voucher: "Voucher", tax: "Tax" };
/** A top-up is unusual if it is so many times the median of those before it, or is a first one above this much of the currency. */
const UNUSUAL = { factor: 10n, first: 500, repeatWithin: 600_000 };

const partOf = (running, id, name) => running.shares.find((share) => share.account === id)?.[name] ?? "0";

/** Works back from today's balance, as far as both lists reach. */
function balances(account, running, movements, records) {
  const changes = [
    ...movements.items.map((movement) => [movement.id, roughly(movement.amount)]),
    ...records.items.map((record) => [record.id, -roughly(shareOf(record, account.id))]),
  ].filter(([id]) => [movements, records].every((list) => !list.next || id >= list.next));
  let [balance, time] = [roughly(sum([account.balance, ...running.map((own) => partOf(own, account.id, "paid"))])), Date.parse(signedIn.node.now) + 1000];
  const points = [[time, roughly(account.balance)]];
  for (const [id, change] of changes.sort(([first], [second]) => (first < second ? 1 : -1))) {
    points.unshift([(time = Math.min(time, bookedAt(id))), balance]);
    balance -= change;
  }
  return changes.length ? points : [];
}

/** Why a top-up may be a slip. */
function doubts(value, account, movements) {
  const earlier = movements.filter((own) => own.kind === "topup" && millionths(own.amount) > 0n);
  // One slip among them must not make the next look usual.
  const usual = earlier.map((own) => own.amount).sort((first, second) => (millionths(first) < millionths(second) ? -1 : 1))[(earlier.length - 1) >> 1];
  const age = (own) => Date.parse(signedIn.node.now) - Date.parse(own.time);
  const same = earlier.find((own) => own.amount === value && age(own) < UNUSUAL.repeatWithin);
  return [
    roughly(value) >= 1e6 && "It has as many digits as a phone number.",
    usual ? millionths(value) > UNUSUAL.factor * millionths(usual) && `Its usual top-up is ${money(usual)}.` : roughly(value) > UNUSUAL.first && "It is large for a first top-up.",
    figure(value).split(".")[1]?.length > signedIn.node.currency?.decimals && "It has more decimals than the currency.",
    same && `The same amount was added ${ago(Math.max(0, age(same)))}.`,
    account.payer && `${account.payer} pays for this account, so its own balance is not used.`,
  ].filter(Boolean);
}

function topUp(id) {
  const route = path`v1/accounts/${id}/topups`;
  const fields = [amountField("Amount", "amount", { required: true }), field("Reason", "reason", { placeholder: "optional" })];
  return form(fields, "Top up", async (body, element) => {
    if (body.amount === "0") throw new Error("The amount must be more than 0.");
    if (!(await wasBooked(route, body))) {
      const [account, { items }] = await Promise.all([get(path`v1/accounts/${id}`), get(path`v1/accounts/${id}/movements?order=newest`)])
        .catch((error) => Promise.reject(new Error(`${error.message} Nothing was sent this time.`)));
      const reasons = doubts(body.amount, account, items);
      if (reasons.length && !(await ask(`Top up ${id} by ${money(body.amount)}?`, reasons, "Top up", "primary"))) return null;
    }
    const told = await book({ what: `The top-up of ${money(body.amount)} for ${id}`, route, body, account: id }, (done) => `Added ${money(done.amount)} to ${id}.`);
    element.reset();
    return told;
  });
}

const suspension = ({ id, suspended, lines, state }) => state !== "closed" && (suspended
  ? button("Lift the suspension", async () => (await request("DELETE", path`v1/accounts/${id}/suspension`), `${id} is no longer suspended.`))
  : button("Suspend", () => dialog(`Suspend ${id}?`, [
    note(`Its open sessions are stopped${lines ? `, and those of its ${counted(lines, "line")}` : ""}. Emergency calls go on.`),
    field("From", "kind", { choices: [["all", "everything"], ["chargeable", "what is chargeable, so that free and incoming calls go on"]] }),
    field("Reason", "reason", { placeholder: "optional" }),
  ], "Suspend", async (body) => (await request("POST", path`v1/accounts/${id}/suspension`, { body }), `${id} is suspended.`), "danger"), "danger"));

function stop(session) {
  if (session.stopping) return [badge("stopping", "bad"), below(`client last heard at ${clock(session.heard)}`)];
  const what = `${session.account}’s ${session.called ? `call to ${session.called}` : `session of ${session.services.join(", ")}`}`;
  return may("support") && !session.offline && button("Stop", async () => {
    if (!(await ask(`Stop ${what}?`, `It began at ${clock(session.started)}.`, "Stop it"))) return null;
    await request("DELETE", `${path`v1/sessions/${session.id}`}?${query({ service: session.service })}`)
      .catch((error) => Promise.reject(error.status === 404 ? new Error(`${what} had ended already.`) : error));
    return `The client is asked to stop ${what}. It stays listed until the client reports its end.`;
  }, "danger");
}

const whose = (id, rows) => rows.some((row) => row.account !== id) && ["Whose", (row) => row.account && link("accounts", row.account)];

/** The account's own part, or all that the subscriber has spent if others pay it. */
function spent(id, running, whole) {
  const [own, others] = [partOf(running, id, "paid"), running.shares.filter((share) => share.account !== id && share.paid !== "0")];
  if (running.account !== id) return [amount(own), own !== whole && below(`the subscriber’s price is ${money(whole)}`)];
  return [amount(whole), others.map((share) => below(`${share.account} pays ${money(share.paid)}`))];
}

const sessionTable = (id, sessions) => table(sessions, [
  ["Started", (session) => clock(session.started), "tight"],
  whose(id, sessions),
  ["Service", (session) => [session.services.join(", "), below(session.client)], "extra"],
  ["Called", (session) => session.called, "tight"],
  ["Paid", (session) => spent(id, session, session.paid), "number"],
  ["Reserved", (session) => amount(session.account === id ? session.reserved : partOf(session, id, "reserved")), "number extra"],
  may("support") && ["Action", stop, "number"],
], "No session is open. One appears here as it starts.", (session) => `${session.service} ${session.offline} ${session.id}`);

const compositeTable = (id, { items, more }) => items.length > 0 && card("Open composites",
  table(items, [
    ["Started", (composite) => clock(composite.started), "tight"],
    whose(id, items),
    ["Composite", (composite) => [composite.composite, below(composite.components.filter((own) => own.state === "active").map((own) => own.service).join(", "))]],
    ["Paid so far", (composite) => spent(id, composite, composite.cost), "number"],
    ["Reserved", (composite) => amount(partOf(composite, id, "reserved")), "number extra"],
  ]),
  note(more && `These are the first ${items.length}. `, "A composite gets its charge record when it ends."));

const tiles = (now) => h("div.tiles",
  tile("Balance", money(now.balance), now.payer && "its own, which is not used"),
  tile("Reserved", money(now.reserved), "by open sessions"),
  tile("Available", money(now.spendable), now.payer ? ["paid by ", link("accounts", now.payer)] : "with credit, within its limits"),
  tile("State", state(now), STAGES[now.closure?.stage]?.(now.closure.at) ?? now.suspension?.reason ?? `made ${day(now.created)}`));

const details = (now) => facts({
  Name: now.name,
  Made: when(now.created),
  Tax: now.tax,
  Statements: h("a", { href: statementAddress(now.id) }, "This month and earlier ones"),
  Payer: now.payer && link("accounts", now.payer),
  Group: now.group,
  Lines: now.lines || null,
  Reseller: now.reseller,
  Suspended: now.state !== "closed" && now.suspension && (now.suspension.kind === "all" ? "from everything" : "from what is chargeable"),
  Plan: now.plan && `${now.plan.id}, ${now.plan.paid_until ? `paid until ${when(now.plan.paid_until)}` : "unpaid"}`,
  "After this period": now.plan?.next && (now.plan.next.id ?? "no plan"),
});

function tools(now) {
  const isOpen = now.state !== "closed";
  return h("div.buttons",
    isOpen && [sellBundle(now), !now.payer && redeem(now)],
    may("desk") && isOpen && [changePlan(now), keepPlan(now), adjust(now), chargeFee(now), setLimits(now), edit(now), setTax(now), !now.payer && createAccount(now.id)],
    may("desk") && endings(now));
}

const latestRefusals = (id, { items }) => items.length > 0 && card("Latest refusals", refusalTable(items, id),
  h("p", h("a", { href: `#/refusals?${query({ account: id })}` }, "All refusals of this account")));

const transactionTable = (movements) => table(movements, [
  ["Booked", (movement) => when(movement.time), "extra"],
  ["Kind", (movement) => [KINDS[movement.kind], movement.reversal_of && ", reversal", movement.reversed_by && ", reversed", below(movement.reason), h("small.narrow", when(movement.time))]],
  ["Amount", (movement) => amount(movement.amount), "number"],
  ["Balance after", (movement) => amount(movement.balance), "number extra"],
  may("desk") && ["Action", reverse, "number"],
], "There has been no top-up or adjustment.");

function latestCharges(id, { items }, running) {
  const unrecorded = sum(running.map((own) => (own.account === id ? own.cost ?? own.paid : partOf(own, id, "paid"))));
  return [
    unrecorded !== "0" && note(`What is still open has cost ${money(unrecorded)} so far, and is listed here when it ends.`),
    items.length || unrecorded === "0" ? chargeTable(items.slice(0, 10), id, "Nothing has been charged yet.") : empty("Nothing has ended yet."),
    items.length > 0 && h("p", h("a", { href: `#/charges?${query({ account: id })}` }, "All charges of this account")),
  ];
}

export function account(id) {
  const route = path`v1/accounts/${id}`;
  const now = reading(() => get(route), 1000);
  const sessions = listing("v1/sessions", { account: id }, { size: LATEST, every: 1000 });
  const composites = reading(() => get(`${route}/composites`), 1000);
  const records = reading(() => get(`v1/records?${query({ account: id, order: "newest", limit: LATEST })}`), 1000);
  const movements = reading(() => get(`${route}/movements?order=newest&limit=${LATEST}`));
  const running = (open, composed) => [...open.items.filter((own) => !composed.items.some((other) => other.id === own.composite)), ...composed.items];
  const [lines, toolbar] = [listing("v1/accounts", { payer: id }, { size: 10 }), view(now, tools)];
  toolbar.classList.add("tools");
  const actions = h("section.card.actions", topUp(id), view(now, suspension), toolbar);
  const rest = h("div",
    may("support") && actions,
    card("Open sessions", listed(sessions, (items) => sessionTable(id, items))),
    view(composites, (page) => compositeTable(id, page)),
    card("Latest charges", view([records, sessions, composites], (page, ...open) => latestCharges(id, page, running(...open)))),
    view(reading(() => get(`v1/refusals?${query({ account: id, limit: 5 })}`)), (page) => latestRefusals(id, page)),
    card("Transactions", listed(listing(`${route}/movements`, { order: "newest" }, { size: 10, newest: true }), transactionTable)),
    h("div.columns",
      card("Details", view(now, details)),
      card("Limits", view([now, reading(() => get(`${route}/limits`))], (own, { items }) => limitSentences(own, items)))),
    h("div.columns", card("Numbers and SIMs", view(now, identities)), card("Bundles", view(now, bundleTable))),
    view([now, reading(() => get(`${route}/fraud`))], (own, rules) => !own.payer && standing(id, rules)),
    view(lines, (page) => page.items.length > 0 && card("Lines", accountTable(page.items), lines.more(page))),
    card(`Balance in ${unit()} over time`, view([now, sessions, composites, movements, records], (own, open, composed, ...lists) =>
      chart("Balance", [{ name: "balance", points: balances(own, running(open, composed), ...lists) }], { label: when, steps: true, none: "No money has moved yet." }))));
  rest.hidden = true;
  // A reseller may only read its own account.
  now.listeners.push(() => (actions.hidden = Boolean(signedIn.operator.reseller) && !now.data?.reseller && !now.data?.payer));
  now.listeners.push(() => (rest.hidden = !now.at || now.error?.status < 500));
  return { title: id, page: [view(now, tiles), rest] };
}

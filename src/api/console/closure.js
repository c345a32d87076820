// Closing an account, exporting its data and erasing that.

import { isNegative, money, negated, when } from "./format.js";
import { ask, button, dialog, field, timeField } from "./forms.js";
import { note } from "./parts.js";
import { download, get, may, PATIENCE, path, request } from "./server.js";

export const STAGES = {
  scheduled: (at) => `It closes on ${when(at)}.`,
  closing: () => "It is closing, and waits for its sessions to end and its lines to go.",
  closed: (at) => `It was closed on ${when(at)}.`,
  erasing: () => "Its erasure has broken off, or is still running. Erase it again to complete that.",
  erased: () => "Its holder’s data has been erased.",
};

function close({ id, balance: now, closure, state, plan }) {
  const isClosed = state === "closed";
  const fields = (balance) => [
    !isClosed && note("Its sessions are stopped, its plan and bundles end, and its numbers are free for others.", balance !== now && " The balance below includes what is unused of the plan’s fee."),
    field(isNegative(balance) ? `It owes ${money(negated(balance))}` : `The balance, now ${money(balance)}`, "balance", {
      choices: [["pay_out", isNegative(balance) ? "The debt stays" : "Pay it out"], ["write_off", "Write it off"]],
      hint: "A payout is only booked here. Make the payment yourself.",
    }),
    !isClosed && timeField("On", "at", { hint: "Leave it empty to close it now." }),
    field("Reason", "reason", { placeholder: "optional" }),
  ];
  const balance = async () => (plan ? (await get(path`v1/accounts/${id}/plan/preview`)).account.balance : now);
  const label = isClosed ? "Settle the balance" : closure ? "Change the closure" : "Close";
  return (!isClosed || now !== "0") && button(label, async () => dialog(isClosed ? `Settle the balance of ${id}` : `Close ${id}?`, fields(await balance()), isClosed ? "Settle it" : "Close it", async (body) => {
    const done = await request("POST", path`v1/accounts/${id}/closure`, { body });
    return STAGES[done.closure.stage](done.closure.at);
  }, "danger"), "danger");
}

const reopen = ({ id, state }) => button(state === "closed" ? "Reopen" : "Keep it open", async () => {
  if (state === "closed" && !(await ask(`Reopen ${id}?`, "It does not get back its numbers, its plan or its balance.", "Reopen it", "primary"))) return null;
  await request("DELETE", path`v1/accounts/${id}/closure`);
  return `${id} is open.`;
});

const erase = ({ id }) => button("Erase", () => dialog(`Erase the holder of ${id}?`, [
  note("Names and numbers, called ones too, go from its charges, its refusals and the audit log. Amounts stay. This cannot be undone, so export the data first if the holder wants it."),
  field(`Also replace the id “${id}”, which stays in the books otherwise`, "rename", { type: "checkbox", checked: /\p{L}{4}|\d{7}/u.test(id) }),
], "Erase for good", async ({ rename }) => {
  const left = await request("POST", path`v1/accounts/${id}/erasure`, { body: { rename: rename || null }, patience: PATIENCE.long });
  if (left.id !== id) await new Promise((done) => (addEventListener("hashchange", done, { once: true }), location.replace(path`#/accounts/${left.id}`)));
  return `The data is erased.${left.id === id ? "" : ` The books now call the account ${left.id}.`}`;
}, "danger"), "danger");

export function endings(account) {
  const stage = account.closure?.stage;
  const isErased = ["erasing", "erased"].includes(stage);
  return [
    button("Export its data", () => download(`account-${account.id}.json`, "GET", path`v1/accounts/${account.id}/export`)),
    !isErased && [stage && reopen(account), close(account)],
    may("admin") && ["closed", "erasing"].includes(stage) && erase(account),
  ];
}

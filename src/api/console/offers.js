// An account's plan and bundles.

import { book } from "./bookings.js";
import { money, negated, usage, when } from "./format.js";
import { ask, button, dialog, field, reasonField } from "./forms.js";
import { amount, table } from "./parts.js";
import { get, may, path, query, request, session } from "./server.js";

const size = (count, unit) => (count === null ? "unlimited" : unit ? usage(count, unit) : money(count));

export const sellBundle = ({ id, payer }) => button("Sell a bundle", async () => {
  const { max_amount, max_per_day } = session.operator;
  const bundles = (await get("v1/offers")).bundles.filter((own) => own.price !== "0" || !(max_amount || max_per_day));
  if (!bundles.length) throw new Error("The catalog has no bundle for sale.");
  const told = (own) => `${own.id}: ${size(own.size, own.unit)} for ${money(own.price)}${own.validity ? `, good for ${own.validity}` : ""}`;
  const fields = field("Bundle", "bundle", { choices: bundles.map((own) => [own.id, told(own)]), hint: `${payer ?? id} pays for it at once.` });
  await dialog(`Sell a bundle to ${id}`, fields, "Sell", (body) =>
    book({ what: `The sale of ${body.bundle} to ${id}`, route: path`v1/accounts/${id}/bundles`, body, account: id }, () => `${id} has the bundle ${body.bundle}.`));
});

const takeBack = (id, { number, bundle }) => button("Take back", () => dialog(`Take back the bundle ${bundle}?`,
  reasonField("The price of what is left of it goes back to whoever has paid."), "Take it back", async (body) => {
    const { refund } = await request("POST", path`v1/accounts/${id}/bundles/${number}/reversal`, { body });
    return `The bundle is taken back${refund ? `, and ${money(negated(refund.amount))} is refunded` : ""}.`;
  }, "danger"));

export const bundleTable = ({ id, bundles }) => table(bundles, [
  ["Bundle", (own) => own.bundle],
  ["Expires", (own) => when(own.expires) ?? "never"],
  ["Left", (own) => size(own.unlimited ? null : own.left, own.unit), "number"],
  may("desk") && bundles.some((own) => own.sold) && ["Action", (own) => own.sold && takeBack(id, own), "number"],
], "The account has no bundle.", (own) => own.number);

const feeTable = (fees) => table(fees, [["When", (own) => when(own.time)], ["What", (own) => own.reason], ["Amount", (own) => amount(own.amount), "number"]],
  "Nothing is booked.", () => null);

export const changePlan = ({ id, plan: old }) => button("Change the plan", async () => {
  const [{ plans }, route] = [await get("v1/offers"), path`v1/accounts/${id}/plan`];
  const choices = [...plans.filter((own) => own.id !== old?.id).map((own) => [own.id, `${own.id}: ${money(own.fee)}, period ${own.period}`]), ...(old ? [["", "no plan"]] : [])];
  if (!choices.length) throw new Error("The catalog has no plan.");
  const fields = [field("New plan", "plan", { choices }), old?.paid_until && field("From", "when", { choices: [["now", "now"], ["period_end", `the end of the period, ${when(old.paid_until)}`]] })];
  await dialog(`The plan of ${id}`, fields, "Preview", async (order) => {
    const { fees, total, account } = await get(`${route}/preview?${query(order)}`);
    const outcome = order.when === "period_end" ? "Nothing changes until then." : `That is ${money(total)} in all. ${account.payer ? `${account.payer} pays.` : `The balance is then ${money(account.balance)}.`}`;
    if (!(await ask(order.plan ? `Change ${id} to ${order.plan}?` : `End the plan of ${id}?`, [feeTable(fees), outcome], "Change it", "primary"))) return null;
    await (order.plan ? request("PUT", route, { body: order }) : request("DELETE", `${route}?${query({ when: order.when })}`));
    return order.when === "period_end" ? "The change is set for the end of the period." : `${id} has ${order.plan ? `the plan ${order.plan}` : "no plan"} now.`;
  });
});

export const keepPlan = ({ id, plan }) => plan?.next && button("Keep the plan", async () => (await request("DELETE", path`v1/accounts/${id}/plan/next`), `${id} stays on ${plan.id}.`));

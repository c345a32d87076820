// Goodwill, fees, reversals and refunds.

import { book } from "./bookings.js";
import { isNegative, money, negated } from "./format.js";
import { amountField, button, dialog, reasonField } from "./forms.js";
import { note } from "./parts.js";
import { may, path } from "./server.js";

export const adjust = ({ id, payer }) => button("Goodwill", () => dialog(`Goodwill for ${id}`, [
  note("To give back the price of a call, refund its charge instead. That can happen only once, and puts back the limits too. ", payer && `${payer} pays for this account, so its own balance is not used.`),
  amountField("Amount", "amount", { required: true, signed: true, hint: "With a minus, it is taken from the balance." }),
  reasonField(),
], "Book it", (body) => book({ what: `The adjustment of ${money(body.amount)} for ${id}`, route: path`v1/accounts/${id}/adjustments`, body, account: id },
  (done) => `${isNegative(done.amount) ? `Took ${money(negated(done.amount))} from` : `Gave ${money(done.amount)} to`} ${id}.`)));

export const chargeFee = ({ id }) => button("Charge a fee", () => dialog(`A fee for ${id}`,
  [amountField("Amount", "amount", { required: true }), reasonField("The customer sees it on the charge.")], "Charge it",
  (body) => book({ what: `The fee of ${money(body.amount)} for ${id}`, route: path`v1/accounts/${id}/fees`, body, account: id }, () => `Charged ${money(body.amount)} to ${id}.`)));

export function reverse({ id, account, kind, amount, reversal_of, reversed_by }) {
  const what = `${kind === "topup" ? "top-up" : "adjustment"} of ${money(amount)}`;
  return may("desk") && ["topup", "adjustment"].includes(kind) && !reversal_of && !reversed_by && button("Reverse", () => dialog(`Reverse the ${what}?`,
    reasonField("If the money has been spent, the balance goes below zero."), "Reverse it",
    (body) => book({ what: `The reversal of the ${what} for ${account}`, route: path`v1/accounts/${account}/movements/${id}/reversal`, body, account },
      (done) => `The ${what} is reversed. The balance is ${money(done.balance)}.`), "danger"));
}

export const refund = ({ id, account, refundable, refundable_units, bundle_refund }) => may("desk") && (refundable !== "0" || refundable_units) && button("Refund", () => dialog("Refund this charge", [
  note(`${money(refundable)} is left of it${refundable_units ? ", and units of a bundle" : ""}. It goes back to whoever has paid.`),
  bundle_refund && note(`Without an amount, the bundle is taken back, and ${money(bundle_refund)} is refunded for what is left of it. With an amount, the bundle stays.`),
refundable !== "0" && amountField("Amount", "amount", { placeholder: "all that is left" }),
  reasonField(),
], "Refund it", (body) => book({ what: `The refund for ${account}`, route: path`v1/records/${id}/refunds`, body, account },
  () => `Refunded ${money(body.amount ?? bundle_refund ?? refundable)}${refundable_units && !body.amount ? ", and the bundle’s units" : ""}.`)), "primary");

// Batches of vouchers, and redeeming one.

import { fill, h } from "./dom.js";
import { counted, money, when } from "./format.js";
import { amountField, ask, button, countField, dialog, field, form, timeField } from "./forms.js";
import { live } from "./live.js";
import { amount, badge, below, card, table, tile } from "./parts.js";
import { get, may, newKey, PATIENCE, path, request, save } from "./server.js";

export const redeem = ({ id }) => button("Redeem a voucher", () => {
  const key = newKey();
  return dialog(`A voucher for ${id}`, field("Code", "code", { required: true }), "Redeem",
    async (body) => `Added ${money((await request("POST", path`v1/accounts/${id}/redemptions`, { body, key })).amount)} to ${id}.`);
});

function change({ id, state }) {
  const [label, wanted] = state === "active" ? ["Block", "blocked"] : ["Activate", "active"];
  return button(label, async () => {
    if (!(await ask(`${label} this batch?`, `Its vouchers can then ${state === "active" ? "not " : ""}be redeemed.`, label))) return null;
    await request("PUT", path`v1/vouchers/${id}`, { body: { state: wanted } });
    return `The batch is ${wanted}.`;
  });
}

const batches = ({ items, liability }) => [
  h("div.tiles", tile("Liability", money(liability), "what can still be redeemed")),
  h("section.card", table(items, [
    ["Batch", (own) => [own.name ?? counted(own.count, "voucher"), " ", badge(own.state, { active: "good", blocked: "bad" }[own.state]),
      below(`no. ${own.first_serial} to ${own.first_serial + own.count - 1}, ${money(own.amount)} each, ${own.redeemed} redeemed`), below(own.expires && `until ${when(own.expires)}`)]],
    ["Liability", (own) => amount(own.liability), "number extra"],
    may("admin") && ["Action", change, "number"],
  ], "There are no vouchers yet.")),
];

export function vouchers() {
  const made = h("div");
  const fields = [
    countField("How many", "count", { required: true }), amountField("Each", "amount", { required: true }), field("Name", "name", { placeholder: "optional" }),
    timeField("Good until", "expires"), field("Inactive, for printing", "inactive", { type: "checkbox" }),
  ];
  const issue = form(fields, "Make a batch", async ({ inactive, ...order }, element) => {
    const { id, first_serial, codes } = await request("POST", "v1/vouchers", { body: { ...order, active: !inactive }, patience: PATIENCE.long });
    const file = ["batch,serial,code", ...codes.map((code, place) => `${id},${first_serial + place},${code}`), ""].join("\n");
    fill(made, h("p.done", "Save the codes now, because they are not shown again. ", button("Save the codes", () => save(`vouchers-${id}.csv`, new Blob([file])))));
    element.reset();
    return `${counted(codes.length, "voucher")} made.`;
  });
  return { title: "Vouchers", page: [may("admin") && card("A new batch", issue, made), live(() => get("v1/vouchers"), batches)] };
}

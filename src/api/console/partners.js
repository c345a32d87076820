// The books with other organisations.

import { action, badge, card, empty, fill, h, live, region, table, tile, when } from "./parts.js";
import { get, may, path, send } from "./server.js";

const figures = ({ balance, link, backlog, settled }) => h("div.tiles",
  tile("Balance", balance, balance === "0" ? "nothing is owed" : balance.startsWith("-") ? "we owe them" : "they owe us"),
  tile("Link", badge(link, { up: "good", down: "bad" }[link])),
  tile("Backlog", backlog.toLocaleString(), "records to deliver"),
  tile("Last settled", settled?.money ?? "never", settled && when(settled.time)));

function partner({ realm, link }) {
  const [numbers, found] = [region(figures), h("div")];
  const reconcile = action("Reconcile", async () => {
    const report = await send("POST", path`v1/federation/${realm}/reconciliations`);
    fill(found, !report.ok && table(report.differences, [
      ["Record", (difference) => difference.id],
      ["Side", (difference) => difference.side, "extra"],
      ["Ours", (difference) => difference.ours, "number"],
      ["Theirs", (difference) => difference.theirs ?? "missing", "number"],
    ]));
    if (!report.ok) throw new Error(`Records that differ: ${report.difference_count}.`);
    return `Both sides agree on ${report.amount} VU.`;
  });
  const settle = action("Settle", async (_, key) => {
    const statement = await send("POST", path`v1/federation/${realm}/settlements`, { key });
    return `Statement ${statement.number} settles ${statement.money}.`;
  }, { tone: "primary", confirm: `Settle the books with ${realm}? This cannot be undone.` });
  const actions = h("div.actions", may("support") && link !== "offline" && reconcile, may("admin") && settle);
  return { numbers, box: card(realm, numbers, actions, found) };
}

export async function partners() {
  const all = (await get("v1/federation")).items.map(partner);
  const none = !all.length && h("section.card", empty("There are no partners. A [[federation.peer]] in the configuration adds one."));
  const page = await live(h("div", none, all.map((one) => one.box)), 2000, async () => {
    (await get("v1/federation")).items.forEach((now, place) => all[place]?.numbers.show(now));
  });
  return { title: "Partners", page };
}

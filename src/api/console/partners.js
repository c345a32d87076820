// The books with other organisations.



import { h } from "./dom.js";
import { counted, isNegative, money, when } from "./format.js";
import { ask, button } from "./forms.js";
import { live } from "./live.js";
import { amount, badge, empty, note, table, tile } from "./parts.js";
import { get, may, newKey, PATIENCE, path, request } from "./server.js";

/** Longer than the server waits for a partner. */
const patience = PATIENCE.long;

/** `money` is in the currency between the two, as the server writes it. */
function whoPays(realm, { amount: owed, money: due }, [they, we, nobody]) {
  if (owed === "0") return nobody;
  return isNegative(owed) ? `${we} ${realm} ${due.replace("-", "")}` : `${realm} ${they} us ${due}`;
}
const PAYS = ["pays", "We pay", "Nobody pays anything"];

const differenceTable = (report) => [
  table(report.differences, [
    ["Record", (difference) => difference.id],
    ["Ours", (difference) => (difference.missing ? "missing" : amount(difference.ours)), "number"],
    ["Theirs", (difference) => amount(difference.theirs) ?? "missing", "number"],
  ]),
  report.difference_count > report.differences.length && note(`These are the first ${report.differences.length}.`),
];

const ofPartner = (realm, rest, body) => request("POST", path`v1/federation/${realm}/` + rest, { patience, body });

/** Compares the books, and offers to accept what differs. Gives the report once they agree, or null. */
async function agree(realm) {
  const report = await ofPartner(realm, "reconciliations").catch((error) => Promise.reject(new Error(`The books with ${realm} were not compared. ${error.message}`)));
  if (report.ok) return report;
  const question = `The books with ${realm} differ in ${counted(report.difference_count, "record")}`;
  if (!may("admin")) return (await ask(question, [...differenceTable(report), "An admin can accept their figures."], "OK", "quiet"), null);
  const effect = "Accepting takes their amounts, whose differences go to our revenue. A record that we lack is booked as if it came now.";
  if (!(await ask(question, [...differenceTable(report), effect], "Accept their figures"))) return null;
  const after = await ofPartner(realm, "corrections", { mark: report.mark });
  if (after.ok) return after;
  throw new Error(`The books still differ in ${counted(after.difference_count, "record")}. ${realm} must accept those from us.`);
}

async function reconcile({ realm }) {
  const report = await agree(realm);
  if (!report) return null;
  if (!report.compared) throw new Error(`The books of ${realm} cannot be read from here, so nothing was compared.`);
  const open = report.unsettled ? `${whoPays(realm, report, ["owes", "We owe", "Nobody owes anything"])} for what is not settled.` : "All of it is settled.";
  const { backlog } = await get(path`v1/federation/${realm}`);
  return `Both sides agree on the records that both have. ${open}${backlog ? ` Not compared: ${counted(backlog, "record")} that we have yet to deliver.` : ""}`;
}

async function settle({ realm }) {
  const [report, { settled }] = [await agree(realm), await get(path`v1/federation/${realm}`)];
  if (!report) return null;
  if (!report.unsettled) throw new Error(`There is nothing to settle with ${realm}.`);
  const remarks = [!report.compared && "This goes by our own records alone.", "A settlement cannot be undone."];
  if (!(await ask(`Settle? ${whoPays(realm, report, PAYS)}.`, remarks, "Settle", "primary"))) return null;
  // A cut-off is settled once whatever the key, so this needs no memory.
  const sent = { body: { cutoff: report.cutoff }, key: newKey(), patience };
  const statement = await request("POST", path`v1/federation/${realm}/settlements`, sent);
  if (statement.number <= (settled?.number ?? 0)) throw new Error(`Nothing was left to settle with ${realm}.`);
  return `Statement ${statement.number}: ${whoPays(realm, statement, PAYS)}.`;
}

function partner(own) {
  const { realm, balance, link, backlog, settled } = own;
  return h("section.card", { key: realm }, h("h2", realm),
    h("div.tiles",
      tile("Balance", money(balance.replace("-", "")), balance === "0" ? "nothing is owed" : isNegative(balance) ? "we owe them" : "they owe us"),
      tile("Link", badge(link, { up: "good", down: "bad" }[link]), link === "up" && "as its latest watchdog found it"),
      tile("Backlog", backlog.toLocaleString(), "records to deliver"),
      tile("Last settled", settled ? when(settled.time) : "never", settled && `Statement ${settled.number}: ${whoPays(realm, settled, PAYS)}`)),
    h("div.buttons",
      may("support") && link !== "offline" && button("Reconcile", () => reconcile(own)),
      may("admin") && button("Settle", () => settle(own), "primary")));
}

export function partners() {
  const none = () => h("section.card", empty("There are no partners. A [[federation.peer]] in the configuration adds one."));
  return { title: "Partners", page: live(() => get("v1/federation"), ({ items }) => (items.length ? items.map(partner) : none())) };
}

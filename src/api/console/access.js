// Operators' tokens, and the log of what each has changed.

import { action, badge, card, field, fill, form, h, options, paged, table, when } from "./parts.js";
import { get, path, send } from "./server.js";

function readable(route) {
  try {
    return decodeURIComponent(route);
  } catch {
    return route;
  }
}

const outcome = ({ status }) => badge(status ?? "unknown", status && status < 300 ? "good" : "bad");

const changeTable = (changes) => table(changes, [
  ["By", (change) => [change.by, h("small.block", when(change.time))], "tight"],
  ["Change", (change) => [`${change.method} ${readable(change.path)}`, change.body && h("small.block", change.body)]],
  ["Result", outcome, "number"],
], "Nobody has changed anything yet.");

export async function access() {
  const [tokens, changes, secret] = [h("div"), h("div"), h("div")];
  const revoke = ({ name }) => action("Revoke", async () => {
    await send("DELETE", path`v1/tokens/${name}`);
    fill(secret);
    await refresh();
  }, { tone: "danger", confirm: `Revoke the token of ${name}?` });
  async function refresh() {
    fill(tokens, table((await get("v1/tokens")).items, [
      ["Name", (token) => token.name],
      ["Role", (token) => token.role],
      ["Made", (token) => when(token.created), "extra"],
      ["Action", revoke, "number"],
    ], "There is only the admin token. Give each operator one, and the log will say who did what."));
    fill(changes, await paged("v1/changes?", changeTable));
  }
  const fields = [
    field("Name", h("input", { name: "name", required: true, autocomplete: "off" })),
    field("Role", h("select", { name: "role" }, options(["read-only", "support", "admin"]))),
  ];
  const issue = form(fields, "Make a token", async (body) => {
    const { token } = await send("POST", "v1/tokens", { body });
    fill(secret, h("p.done", { role: "status" }, "Copy it now, because it is not shown again:", h("code.block", token)));
    issue.reset();
    await refresh();
  });
  await refresh();
  return { title: "Access", page: [card("Tokens", issue, secret, tokens), card("Changes", changes)] };
}

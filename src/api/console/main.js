// Signing in, and the way from an address to its page.

import { access } from "./access.js";
import { account, accounts } from "./accounts.js";
import { charge, charges } from "./charges.js";
import { overview } from "./overview.js";
import { partners } from "./partners.js";
import { badge, failure, field, fill, form, h } from "./parts.js";
import { get, may, session } from "./server.js";
import { tariffs } from "./tariffs.js";

const PAGES = { overview, accounts, charges, tariffs, partners, access };
const PAGES_OF_ONE = { accounts: account, charges: charge, "charges-of": charges };

const brand = () => h("div.brand", h("img", { src: "console/icon.svg", alt: "" }), "Tariffa");

function signOut(why) {
  sessionStorage.removeItem("token");
  session.token = session.operator = null;
  const token = h("input", { name: "token", type: "password", required: true, autocomplete: "off" });
  const entry = form(field("Token", token), "Sign in", (values) => signIn(values.token.trim()));
  document.title = "Sign in · Tariffa";
  fill(document.body, h("main.gate", h("section.card", brand(), h("h1", "Sign in"), why && failure(why), entry,
    h("p.note", "Use your own token, or the one in ", h("code", "admin.token"), " beside the configuration."))));
  token.focus();
}

async function signIn(token) {
  const wrong = new Error("That is not a token of this server.");
  if (!/^[!-~]+$/.test(token)) throw wrong;
  session.token = token;
  session.operator = await get("v1/whoami").catch((error) => Promise.reject(error.status === 401 ? wrong : error));
  sessionStorage.setItem("token", token);
  await show();
}

async function show() {
  if (!session.operator) return;
  const [, name = "overview", id] = location.hash.split("/");
  const item = (page) => h("a", { href: `#/${page}`, "aria-current": name.startsWith(page) && "page" }, page);
  const main = h("main", h("p.empty", "Loading…"));
  fill(document.body,
    h("header", brand(),
      h("nav", { "aria-label": "Pages" }, Object.keys(PAGES).filter((page) => page !== "access" || may("admin")).map(item)),
      h("div.who", h("span", session.operator.name), session.operator.name !== session.operator.role && badge(session.operator.role),
        h("button.quiet", { onclick: () => signOut() }, "Sign out"))),
    main);

  async function load() {
    const pages = id ? PAGES_OF_ONE : PAGES;
    if (!Object.hasOwn(pages, name)) throw new Error("There is no such page.");
    return pages[name](id && decodeURIComponent(id));
  }
  const { title, page, focus } = await load().catch((error) => ({ title: "That did not work", page: failure(error) }));
  if (!main.isConnected) return;
  const heading = h("h1", { tabindex: -1 }, title);
  document.title = `${title} · Tariffa`;
  fill(main, heading, page);
  (focus ?? heading).focus();
}

addEventListener("hashchange", show);
addEventListener("refused", () => session.operator && signOut(new Error("The token has been revoked.")));
if (session.token) signIn(session.token).catch(signOut);
else signOut();

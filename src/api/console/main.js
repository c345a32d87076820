// Signing in, the frame around all pages, and the way from an address to its page.

import { access } from "./access.js";
import { account } from "./account.js";
import { accounts } from "./accounts.js";
import { alerts } from "./alerts.js";
import { findOut, unsettled } from "./bookings.js";
import { cdrs } from "./cdrs.js";
import { charge, charges } from "./charges.js";
import { fill, h, patch } from "./dom.js";
import { ago, counted, inCurrency, unit, zone, zones } from "./format.js";
import { closeDialogs, field, form, said, say } from "./forms.js";
import { onLeaving, remember, remembered } from "./lists.js";
import { checkAges, leavePage, pageIsRead, reading, refreshPage } from "./live.js";
import { overview } from "./overview.js";
import { partners } from "./partners.js";
import { badge, failure, note } from "./parts.js";
import { refusals } from "./refusals.js";
import { rerating, reratings } from "./reratings.js";
import { revenue } from "./revenue.js";
import { get, may, session } from "./server.js";
import { month, months, statement } from "./statements.js";
import { TABS, tabs } from "./tabs.js";
import { tariffs } from "./tariffs.js";
import { vouchers } from "./vouchers.js";

/** Each gives `{ title, page }` at once, and gets the address's query. `role` is the least that sees it in the menu, and a reseller sees only what is `scoped`. */
const PAGES = {
  overview: { show: overview },
  accounts: { show: accounts, one: account, scoped: true },
  charges: { show: charges, one: charge, scoped: true },
  refusals: { show: refusals, scoped: true },
  alerts: { show: alerts, scoped: true },
  revenue: { show: revenue },
  months: { show: months, one: month, under: "revenue" },
  vouchers: { show: vouchers, under: "revenue" },
  cdrs: { show: cdrs, under: "revenue" },
  "re-rating": { show: reratings, one: rerating, under: "revenue" },
  statements: { one: statement, under: "accounts" },
  tariffs: { show: tariffs },
  partners: { show: partners },
  access: { show: access, role: "admin" },
};

const brand = () => h("div.brand", h("img", { src: "console/icon.svg", alt: "" }), "Tariffa");
const gate = (...content) => fill(document.body, h("main.gate", h("section.card", brand(), content)));
const [trouble, age, alarm] = [h("div.trouble"), h("span"), h("div.screen")];
let [pulse, pulses] = [null, 0];

function signOut(why) {
  sessionStorage.removeItem("token");
  session.token = session.operator = null;
  pulse?.stop();
  fill(alarm);
  leavePage();
  const token = field("Token", "token", { type: "password", required: true });
  document.title = "Sign in · Tariffa";
  gate(h("h1", "Sign in"), why && failure(why), form(token, "Sign in", (values) => signIn(values.token)),
    note("Use your own token, or the one in ", h("code", "admin.token"), " beside the configuration."));
  token.querySelector("input").focus();
}

async function signIn(token) {
  const wrong = Object.assign(new Error("That is not a token of this server."), { status: 401 });
  if (!/^[!-~]+$/.test(token)) throw wrong;
  session.token = token;
  const operator = await get("v1/whoami").catch((error) => Promise.reject(error.status === 401 ? wrong : error));
  Object.assign(session, { node: await get("v1/node"), operator });
  sessionStorage.setItem("token", token);
  pulse = reading(takePulse, 1000, { lasting: true });
  show();
}

/** Only a refusal of the token signs anybody out. */
function resume() {
  signIn(session.token).catch((error) => {
    if (error.status === 401) return signOut(new Error("The token has been revoked."));
    gate(failure(error), note("You are still signed in. This page tries again by itself."));
    setTimeout(resume, 2000);
  });
}

async function takePulse() {
  const [old, node] = [session.node, await get("v1/node")];
  session.node = node;
  // Another start may have brought another currency or catalog.
  if (JSON.stringify([old.currency, old.timezone]) !== JSON.stringify([node.currency, node.timezone])) show();
  else if (old.started !== node.started || pulse?.error) refreshPage();
  findOut();
  if (pulses++ % 3 === 0) listen();
}

const listen = () => get("v1/alerts?open=true&limit=20").then(sound, () => {});
const sound = ({ items }) => patch(alarm, items.length > 0 && h("p.error", `A fraud rule has tripped for ${[...new Set(items.map((own) => own.account))].slice(0, 3).join(", ")}. `, h("a", { href: "#/alerts" }, "See the alerts")));

function watch() {
  if (!session.operator) return;
  const [{ oldest, error }, { ready, shards_down }] = [checkAges(), session.node];
  const troubles = [
    pulse.isOld() && `${pulse.error?.message ?? "The server does not answer."} The figures on this page are not current. It tries again by itself.`,
    shards_down > 0 && `${counted(shards_down, "shard")} of the database cannot be reached. Their accounts are refused.`,
    !ready && "This node cannot store charges, and refuses requests. Its log says why.",
    error && `A part of this page is not current. ${inCurrency(error.message)}`,
  ];
  const worst = troubles.find(Boolean);
  patch(trouble, worst && h("p.error", { role: "alert" }, worst));
  age.textContent = oldest < Infinity ? `Read ${ago(Date.now() - oldest)}` : "";
}

function pageAt(address) {
  const [place, search = ""] = address.split(/\?(.*)/s);
  const [, name = session.operator.reseller ? "accounts" : "overview", id] = place.split("/");
  const filter = Object.fromEntries(new URLSearchParams(search));
  try {
    // Release 67f9f6e has given out such addresses.
    if (name === "charges-of") return { name: "charges", ...charges({ account: decodeURIComponent(id) }) };
    const page = Object.hasOwn(PAGES, name) && PAGES[name][id ? "one" : "show"];
    if (page) return { name, ...(id ? page(decodeURIComponent(id), filter) : page(filter)) };
  } catch (error) {
    if (!(error instanceof URIError)) return { name, title: "That did not work", page: failure(error) };
  }
  return { name, title: "That did not work", page: failure(new Error("There is no such page.")) };
}

async function show() {
  if (!session.operator) return;
  leavePage();
  onLeaving.clear();
  closeDialogs();
  if (alarm.hasChildNodes()) listen();
  const [{ name, title, page, focus }, { operator }, scrolled] = [pageAt(location.hash), session, remembered("scrolled")];
  const item = ([own, { role = "read-only", scoped, under }]) => !under && may(role) && (scoped || !operator.reseller) && h("a", { href: `#/${own}`, "aria-current": own === (PAGES[name]?.under ?? name) && "page" }, own[0].toUpperCase() + own.slice(1));
  const heading = h("h1", { tabindex: -1 }, title);
  const chosen = (event) => (localStorage.setItem("zone", event.target.value), show());
  document.title = `${title} · Tariffa`;
  fill(document.body,
    h("header", brand(), h("nav", { "aria-label": "Pages" }, Object.entries(PAGES).map(item)),
      h("div.who", h("span", operator.name), operator.name !== operator.role && badge(operator.role), operator.reseller && badge(operator.reseller), h("button.quiet", { onclick: () => signOut() }, "Sign out"))),
    h("main",
      h("div.title", heading, h("div.about", h("span", `Amounts in ${unit()}`), field("Times in", "zone", { choices: zones(), value: zone(), onchange: chosen }), age)),
      Object.hasOwn(TABS, name) && tabs(name), name !== "alerts" && alarm, unsettled, page),
    h("div.notices", said, trouble));
  if (scrolled === undefined) scrollTo(0, 0);
  ((scrolled === undefined && focus) || heading).focus({ preventScroll: true });
  await pageIsRead();
  if (scrolled && heading.isConnected) scrollTo(0, scrolled);
}

history.scrollRestoration = "manual";
// A reload asks for the page as it is now.
if (performance.getEntriesByType("navigation")[0]?.type === "reload") history.replaceState(null, "");
addEventListener("click", (event) => {
  if (!event.target.closest?.("a[href^='#']") || event.ctrlKey || event.metaKey || event.shiftKey) return;
  remember("scrolled", scrollY);
  onLeaving.forEach((keep) => keep());
}, { capture: true });
addEventListener("hashchange", () => (say(), show()));
addEventListener("refused", () => session.operator && signOut(new Error("The token has been revoked.")));
setInterval(watch, 500);
if (session.token) resume();
else signOut();

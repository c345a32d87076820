// Requests that move money. The browser remembers each with its Idempotency-Key until the operator knows what came of it,
// so that neither a lost answer nor a reload books it twice.

import { h, patch } from "./dom.js";
import { when } from "./format.js";
import { button } from "./forms.js";
import { get, newKey, path, request, session, unless } from "./server.js";

const STORE = "bookings";
const stored = () => JSON.parse(localStorage.getItem(STORE) ?? "[]");
const without = (key) => stored().filter((own) => own.key !== key);
const store = (all) => localStorage.setItem(STORE, JSON.stringify(all));
const own = () => stored().filter((booking) => booking.by === session.operator?.name);

/** The keys that this tab is waiting for. */
const underWay = new Set();

export const unsettled = h("div.unsettled");

async function send(booking) {
  const { key, route, body } = booking;
  const wasInDoubt = stored().some((other) => other.key === key);
  store([...without(key), booking]);
  underWay.add(key);
  try {
    const answer = await request("POST", route, { key, body });
    store(without(key));
    return answer;
  } catch (error) {
    // A refusal of the token says nothing of an earlier try.
    if (!error.isUnknown && !(wasInDoubt && [401, 403].includes(error.status))) store(without(key));
    if (!error.isUnknown) throw error;
    throw Object.assign(new Error(`${error.message} The outcome is unknown. The notice at the top of the page will say what has come of it.`), { key });
  } finally {
    underWay.delete(key);
    show();
  }
}

const earlierTry = (route, body) => own().find((other) => other.route === route && JSON.stringify({ ...other.body, reason: 0 }) === JSON.stringify({ ...body, reason: 0 }));

const isBooked = async ({ account, key, isKnown }) => isKnown || Boolean(await get(path`v1/accounts/${account}/receipts/${key}`).catch(unless(404)));

/** Whether the same request has been booked although its answer was lost, and nobody has said OK to that. */
export const wasBooked = async (route, body) => Boolean(earlierTry(route, body)) && isBooked(earlierTry(route, body)).catch(() => false);

/** Posts `body`, which moves money of `account`, and gives what `tell` makes of the answer. `what` is like "The top-up of 5 CHF for ada". */
export async function book({ what, route, body, account }, tell) {
  const isRepeat = await wasBooked(route, body);
  const answer = await send(earlierTry(route, body) ?? { what, route, body, account, key: newKey(), by: session.operator.name, at: Date.now() });
  return isRepeat ? `${what} had been booked at the first try, and is not booked again.` : tell(answer);
}

/** What the server has last said of each key that it does not have. */
const notFound = new Set();

function show() {
  const notice = (booking) => {
    const { what, key, at, isKnown } = booking;
    const forget = (label) => button(label, () => {
      store(without(key));
      // The form that has sent it must not invite another try.
      document.querySelector(`form[data-lost="${key}"]`)?.reset();
      show();
    });
    if (isKnown) return h("p.done", { key, role: "status" }, `${what} was booked, although its answer was lost. `, forget("OK"));
    const state = notFound.has(key) ? "has not been booked so far. Enter it again if it is still wanted" : "got no answer, so its outcome is unknown";
    return h("p.error", { key, role: "alert" }, `${what}, sent ${when(at)}, ${state}. `, notFound.has(key) && forget("Leave it"));
  };
  patch(unsettled, own().filter(({ key }) => !underWay.has(key)).map(notice));
}

/** Finds out what has come of the bookings whose answers were lost. */
export async function findOut() {
  show();
  for (const booking of own().filter(({ key, isKnown }) => !isKnown && !underWay.has(key))) {
    const isKnown = await isBooked(booking).catch(() => null);
    notFound[isKnown === false ? "add" : "delete"](booking.key);
    store(stored().map((other) => (other.key === booking.key ? { ...other, isKnown } : other)));
  }
  show();
}

// Lists of the API that grow by a page at a time, and are as they were after Back.

import { h } from "./dom.js";
import { button } from "./forms.js";
import { reading, view } from "./live.js";
import { note } from "./parts.js";
import { get, PATIENCE, query } from "./server.js";

const MOST_AT_ONCE = 1000;
/** A search gives up its turn after so many answers, which may all be empty. */
const MOST_REQUESTS = 5;

/** What the browser keeps with this place in its history. */
export const remembered = (name) => history.state?.[name];
export const remember = (name, value) => history.replaceState({ ...history.state, [name]: value }, "");

/** Called as a link is followed. */
export const onLeaving = new Set();

/**
 * A reading of `{ items, next }`. `filter` has the query. A list that is `newest` first stays as it was once it has been
 * left or made longer. A `search` is slow, and is not repeated.
 */
export function listing(route, filter = {}, { size = 25, every = 3000, newest = false, search = false } = {}) {
  const state = { wanted: size, requests: MOST_REQUESTS, top: null, ...remembered(route) };
  async function load() {
    const all = { items: [], next: state.top };
    for (let left = state.requests; left > 0; left--) {
      const limit = Math.min(state.wanted - all.items.length, MOST_AT_ONCE);
      const page = await get(`${route}?${query({ ...filter, limit, cursor: all.next })}`, search ? { patience: PATIENCE.long } : {});
      Object.assign(all, page, { items: [...all.items, ...page.items] });
      if (!page.next || all.items.length >= state.wanted) break;
    }
    return all;
  }
  const list = reading(load, search ? Infinity : every);
  function keep(change) {
    const first = newest && list.data?.items[0]?.id;
    Object.assign(state, { top: state.top ?? (first ? (BigInt(`0x${first}`) + 1n).toString(16) : null) }, change);
    remember(route, state);
  }
  const change = (how) => () => (keep(how()), list.refresh());
  if (newest === "kept") onLeaving.add(keep);
  list.top = () => state.top && note("Newer entries are not shown. ", button("Show the newest", change(() => ({ top: null, wanted: size }))));
  list.more = (page, text = "Show more") => page.next && h("p.more",
    button(text, change(() => ({ wanted: page.items.length + size, requests: state.requests + MOST_REQUESTS, ...(newest !== "kept" && { top: null }) }))),
    h("small", `There are more than these ${page.items.length.toLocaleString()}.`));
  return list;
}

/** A box that shows `draw(items, page)` of a listing. */
export const listed = (list, draw) => view(list, (page) => [list.top(), draw(page.items, page), list.more(page)]);

/** Opens an address, and reads it anew if it is the open one. */
export function goTo(address) {
  if (location.hash !== address) return void (location.hash = address);
  history.replaceState(null, "");
  dispatchEvent(new Event("hashchange"));
}

// Readings: all that a page shows comes through one. Each is read by itself, knows its age, and is tried again until it works.

import { h, patch } from "./dom.js";
import { ago, clock } from "./format.js";
import { empty, failure } from "./parts.js";

const RETRY = 2000;
/** A reading is old once it is this much overdue. */
const GRACE = 2500;

/** Those of the open page. */
let readings = [];
let views = [];

export function leavePage() {
  readings.forEach((own) => own.stop());
  [readings, views] = [[], []];
}

/** Calls `load` now, and again every so many milliseconds. With `every` Infinity, only until it has worked. */
export function reading(load, every = 2000, { lasting = false } = {}) {
  const own = { every, data: undefined, error: null, at: null, listeners: [] };
  let [timer, running, isStopped] = [null, null, false];
  async function read() {
    const began = Date.now();
    await Promise.resolve().then(load).then((data) => Object.assign(own, { data, error: null, at: Date.now() }), (error) => (own.error = error));
    if (isStopped) return;
    own.listeners.forEach((listener) => listener());
    const pause = own.error ? RETRY : Math.max(every, Date.now() - began);
    clearTimeout(timer);
    if (pause < Infinity) timer = setTimeout(() => own.refresh(), pause);
  }
  // One that is under way may have been answered before the change that asks for this one.
  let next = null;
  own.refresh = () => {
    if (isStopped) return Promise.resolve();
    if (!running) return (running = read().finally(() => (running = null)));
    return (next ??= running.then(() => ((next = null), own.refresh())));
  };
  own.forget = () => {
    Object.assign(own, { data: null, error: null });
    own.listeners.forEach((listener) => listener());
  };
  own.stop = () => {
    isStopped = true;
    clearTimeout(timer);
  };
  own.isOld = () => Boolean(own.error) || (own.at !== null && Date.now() - own.at > every + GRACE);
  own.first = own.refresh();
  if (!lasting) readings.push(own);
  return own;
}

/** A box that shows `draw(...data)` of one or more readings, and says so when they are old. */
export function view(sources, draw) {
  const all = [sources].flat();
  const [content, age] = [h("div", empty("Loading…")), h("small.age")];
  const box = h("div.view", content, age);
  function mark() {
    const old = all.filter((own) => own.isOld() && own.at);
    box.classList.toggle("old", old.length > 0);
    const at = Math.min(...old.map((own) => own.at));
    age.textContent = old.length ? `Not current: read at ${clock(at)}, ${ago(Date.now() - at)}` : "";
  }
  function show() {
    // What has gone, or may no longer be seen, is not shown as it was.
    const failed = all.find((own) => own.error && (own.at === null || own.error.status < 500));
    if (failed) patch(content, failure(failed.error));
    else if (all.every((own) => own.at)) patch(content, draw(...all.map((own) => own.data)));
    mark();
  }
  all.forEach((own) => own.listeners.push(show));
  views.push(mark);
  show();
  return box;
}

export const live = (load, draw, every) => view(reading(load, every), draw);

export const refreshPage = () => Promise.all(readings.map((own) => own.refresh()));
export const pageIsRead = () => Promise.all(readings.map((own) => own.first));

/** Marks what is old, and gives when the oldest figure of the page was read and the first error. */
export function checkAges() {
  views.forEach((mark) => mark());
  return { oldest: Math.min(...readings.map((own) => own.at ?? Infinity)), error: readings.find((own) => own.error && own.at)?.error };
}

// Asking the operator, and saying what came of it.

import { fill, h } from "./dom.js";
import { figure, inCurrency, toAmount, toTime, unit, zone } from "./format.js";
import { refreshPage } from "./live.js";
import { failure } from "./parts.js";

/** A result goes before the figures beside it have moved on. */
const SAID_FOR = 15_000;
/** The second click of a double click comes sooner than this. */
const DEAF_FOR = 500;

/** It lies over the page, so that nothing moves when it changes. */
export const said = h("div.said", { role: "status" });
let saidUntil;

export function say(content) {
  clearTimeout(saidUntil);
  fill(said, content instanceof Error ? failure(content) : typeof content === "string" && h("p.done", content));
  saidUntil = setTimeout(() => fill(said), content instanceof Error ? 4 * SAID_FOR : SAID_FOR);
}

function doubted(error) {
  const advice = " It is not known whether this was done. The page will show it once the server answers.";
  return error.isUnknown ? new Error(error.message + advice) : error;
}

/** Runs one piece of work at a time. It may give a text that says what has been done. */
async function perform(control, work, complain = say) {
  if (control.isBusy) return;
  const address = location.hash;
  control.isBusy = true;
  control.classList.add("busy");
  say();
  try {
    const result = await work();
    if (typeof result === "string") {
      say(result);
      refreshPage();
    }
  } catch (error) {
    (control.isConnected && address === location.hash ? complain : say)(doubted(error));
    if (error.status || error.isUnknown) refreshPage();
  }
  control.isBusy = false;
  control.classList.remove("busy");
}

export const button = (label, work, tone = "quiet") =>
  h(`button.${tone}`, { type: "button", key: label, onclick: (event) => perform(event.currentTarget, work) }, label);

/** `read` makes the value that a form's work gets of what is typed, and throws if it cannot. Nothing typed is null. */
export function field(label, name, attributes = {}, read = (text) => text) {
  const { tag = "input", choices, hint, ...rest } = attributes;
  const option = (choice) => {
    const [value, text] = [choice].flat();
    return h("option", { value, selected: value === rest.value }, text ?? value);
  };
  const input = choices ? h("select", { name, ...rest, value: null }, choices.map(option)) : h(tag, { name, autocomplete: "off", ...rest }, tag === "textarea" && rest.value);
  input.read = () => {
    if (input.type === "checkbox") return input.checked;
    const value = input.type === "file" ? input.files[0] : input.value.trim();
    if (input.validity.badInput) throw new Error(`Complete the field “${label}”.`);
    if (!value && input.required) throw new Error(`Fill in the field “${label}”.`);
    return value ? read(value) : null;
  };
  return h(`label.field.${input.type.replace("select-one", "select")}`, h("span", label), input, hint && h("small", hint));
}

export const amountField = (label, name, { value, signed, ...attributes } = {}) =>
  field(`${label} in ${unit()}`, name, { inputmode: signed ? "text" : "decimal", value: value && figure(value), ...attributes },
    (text) => (value && text === figure(value) ? value : toAmount(text, { signed })));

export const countField = (label, name, attributes) => field(label, name, { inputmode: "numeric", ...attributes }, (text) => {
  const digits = text.replace(/['’\s]/g, "");
  if (!/^\d{1,15}$/.test(digits)) throw new Error(`“${text}” is not a whole number, as the field “${label}” needs.`);
  return Number(digits);
});

export const timeField = (label, name, attributes) => field(`${label} (${zone()})`, name, { type: "datetime-local", ...attributes }, (text) => toTime(text));

export const reasonField = (hint) => field("Reason", "reason", { required: true, hint });

/** `work` gets the values by their names. Its error stands below the fields, until one of them changes. */
export function form(fields, label, work, { tone = "primary", more } = {}) {
  const [submit, outcome] = [h(`button.${tone}`, label), h("div.outcome")];
  const element = h("form", { novalidate: true, oninput: () => fill(outcome), onreset: () => fill(outcome) }, fields, h("div.buttons", submit, more), outcome);
  element.onsubmit = (event) => {
    event.preventDefault();
    fill(outcome);
    const values = () => Object.fromEntries([...element.elements].filter((input) => input.read && !input.closest("[hidden]")).map((input) => [input.name, input.read()]));
    perform(submit, () => work(values(), element), (error) => {
      element.dataset.lost = error.key ?? "";
      fill(outcome, failure(error));
    });
  };
  return element;
}

/** Shows what `content(close)` gives over the page, and gives what `close` is called with. */
function overlay(title, content) {
  return new Promise((resolve) => {
    const [box, opened] = [h("dialog", { "aria-label": title }), Date.now()];
    const close = (result) => (resolve(result), box.close());
    box.addEventListener("close", () => (resolve(null), box.remove()));
    const deaf = (event) => event.detail > 1 && Date.now() - opened < DEAF_FOR && (event.preventDefault(), event.stopPropagation());
    ["mousedown", "click"].forEach((kind) => box.addEventListener(kind, deaf, { capture: true }));
    box.addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.preventDefault());
    fill(box, h("h2", title), content(close));
    document.body.append(box);
    box.showModal();
  });
}

const cancel = (close, autofocus) => h("button.quiet", { type: "button", autofocus, onclick: () => close(null) }, "Cancel");

/** Whether the operator agrees. The keyboard starts on Cancel. */
export const ask = (question, details, label, tone = "danger") => overlay(question, (close) => [
  [details].flat().map((part) => (typeof part === "string" ? h("p", inCurrency(part)) : part)),
  h("div.buttons", h(`button.${tone}`, { type: "button", onclick: () => close(true) }, label), cancel(close, true)),
]);

/** A form over the page. It stays open until `work` gives a text, which it says. */
export const dialog = (title, fields, label, work, tone) => overlay(title, (close) => form(fields, label, async (...given) => {
  const result = await work(...given);
  if (typeof result === "string") close(null);
  return result;
}, { tone, more: cancel(close) }));

export const closeDialogs = () => document.querySelectorAll("dialog").forEach((box) => box.close());

// Amounts in the operator's currency, and times in a named zone. The API has VU and UTC. No float touches an amount.

import { session } from "./server.js";

const MILLION = 1_000_000n;

function scaled(text, places) {
  const [whole, fraction = ""] = text.replace("-", "").split(".");
  return (text.startsWith("-") ? -1n : 1n) * BigInt(whole + fraction.padEnd(places, "0"));
}

export const millionths = (amount) => scaled(amount, 6);

function decimal(number, places, least = 0) {
  const digits = (number < 0n ? -number : number).toString().padStart(places + 1, "0");
  const [whole, fraction] = [digits.slice(0, digits.length - places), digits.slice(digits.length - places).replace(/0+$/, "").padEnd(least, "0")];
  return `${number < 0n ? "-" : ""}${whole}${fraction && `.${fraction}`}`;
}

const divide = (number, by) => (number + (number < 0n ? -by : by) / 2n) / by;

export const sum = (amounts) => decimal(amounts.reduce((all, amount) => all + millionths(amount), 0n), 6);
export const negated = (amount) => decimal(-millionths(amount), 6);
export const isNegative = (amount) => amount.startsWith("-");

export const unit = () => session.node.currency?.code ?? "VU";
const symbol = () => (session.node.currency ? new Intl.NumberFormat("en", { style: "currency", currency: unit(), currencyDisplay: "narrowSymbol" }).formatToParts(1)[0].value : "VU");
const worth = () => millionths(session.node.currency?.per_unit ?? "1");

/** An amount of VU as a number in the currency, to the digit that a millionth of a VU reaches. */
export function figure(amount) {
  const places = Math.max(6, amount.split(".")[1]?.length ?? 0);
  const unseen = Math.min(12, worth() === 1n ? 0 : (worth() - 1n).toString().length);
  return decimal(divide(scaled(amount, places) * worth(), 10n ** BigInt(unseen)), places + 6 - unseen, session.node.currency?.decimals);
}

export function money(amount) {
  const grouped = figure(amount).replace(/\d{5,}(?<![.]\d*)/, (whole) => whole.replace(/\B(?=(\d{3})+$)/g, "\u202f"));
  return `${grouped}\u00a0${unit()}`;
}

/** For charts alone. */
export const roughly = (amount) => Number(figure(amount));

/** The server's own sentences name amounts in VU. */
export const inCurrency = (text) => text
  .replace(/(?<=\bat |\b(?:fee|price|estimate) of |; | VU: )(\d{1,12}(?:\.\d{1,12})?)(?= per | each\b| more are needed|[,;)]|\.?$)/g, "$1 VU")
  .replace(/(?<![\w.“])(-?\d{1,12}(?:\.\d{1,12})?) VU\b/g, (_, amount) => money(amount))
  .replace(/by the formula/, "by the formula, in VU,");

/** What somebody has typed in the currency, as VU. */
export function toAmount(typed, { signed = false } = {}) {
  const own = [unit(), symbol()].map((name) => name.replace(/\W/g, "\\$&")).join("|");
  const bare = typed.replace(new RegExp(`^(?:${own})|(?:${own})$`, "i"), "").replace(/[.,][-–]+\s*$/, "").replace("−", "-").trim();
  const [, sign, grouped] = bare.match(/^(-?)(.*)$/s);
  if (/^(\+|0\d)[\d ()/.-]{5,}$/.test(bare)) throw new Error(`“${typed}” looks like a phone number, not like an amount.`);
  if (/^[1-9]\d{0,2}[.,]\d{3}$/.test(grouped) && (grouped.includes(",") || session.node.currency?.decimals < 3)) {
    throw new Error(`“${typed}” can be read in two ways. Write ${grouped.replace(/[.,]/, "")} or ${grouped.replace(",", ".")}0.`);
  }
  const parts = grouped.match(/^(\d*)(?:[.,](\d*))?$/) ?? grouped.match(/^(\d{1,3}(?:(?:['’\s]\d{3})+|(?:,\d{3})+(?!,)|(?:\.\d{3})+(?!\.)))(?:[.,](\d*))?$/);
  if (!parts || !/\d/.test(grouped)) throw new Error(`“${typed}” is not an amount. Write it like 10.50 or 10,50.`);
  if (sign && !signed) throw new Error("The amount must not be negative.");
  const [whole, fraction] = [parts[1].replace(/\D/g, ""), parts[2] ?? ""];
  const exact = BigInt(whole + fraction) * MILLION * MILLION;
  const amount = divide(exact, worth() * 10n ** BigInt(fraction.length));
  if (fraction.length > 6 && exact % (worth() * 10n ** BigInt(fraction.length))) throw new Error(`“${typed}” has too many decimals.`);
  if (amount >= MILLION ** 3n) throw new Error(`“${typed}” is too large for an amount.`);
  return decimal(sign ? -amount : amount, 6);
}

/** The node's comes first. */
export const zones = () => [...new Set([session.node.timezone, Intl.DateTimeFormat().resolvedOptions().timeZone, "UTC"])];
export const zone = () => zones().find((name) => name === localStorage.getItem("zone")) ?? zones()[0];

const formats = new Map();
function format(style, time, locale) {
  const name = JSON.stringify([style, zone(), locale]);
  if (!formats.has(name)) formats.set(name, new Intl.DateTimeFormat(locale, { ...style, hourCycle: "h23", timeZone: zone() }));
  return formats.get(name).format(new Date(time));
}

export const clock = (time) => format({ timeStyle: "medium" }, time);
export const day = (time) => format({ dateStyle: "medium" }, time);
export const when = (time) => time && format({ dateStyle: "medium", timeStyle: "medium" }, time);

/** A date, or a date and a time, of the shown zone as the API takes it. `days` are added first. */
export function toTime(local, days = 0) {
  const wall = Date.parse(`${local.includes("T") ? local : `${local}T00:00`}Z`) + days * 86_400_000;
  if (!(wall >= 0 && wall < 7e12)) throw new Error("Choose a date between the years 1970 and 2190.");
  const ahead = (time) => Date.parse(`${format({ dateStyle: "short", timeStyle: "medium" }, time, "sv-SE").replace(" ", "T")}Z`) - time;
  // By the offsets before and after a change of the clocks. A time that the change skips comes after it.
  const both = [-86_400_000, 86_400_000].map((aside) => wall - ahead(wall + aside));
  return new Date(both.find((time) => time + ahead(time) === wall) ?? both[0]).toISOString();
}

export const ago = (milliseconds) => (milliseconds < 90_000 ? `${Math.round(milliseconds / 1000)} s ago` : `${Math.round(milliseconds / 60_000)} min ago`);

/** For counts and for axes. */
export const rounded = (number) => number.toLocaleString(undefined, { maximumSignificantDigits: 4 });

export const counted = (count, name) => `${Number(count).toLocaleString()}\u00a0${name}${Number(count) === 1 ? "" : "s"}`;

export function usage(count, kind) {
  if (kind === "money") return money(decimal(BigInt(count), 6));
  return kind === "second" ? `${Number(count).toLocaleString()}\u00a0s` : counted(count, kind);
}

// Line charts. The plot stretches, and its labels are ordinary text around it.

import { h } from "./dom.js";
import { rounded } from "./format.js";
import { empty } from "./parts.js";

function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
  element.append(...children);
  return element;
}

/** The first round number that is at least as far from zero. */
function roundOut(value) {
  const power = 10 ** Math.floor(Math.log10(Math.abs(value) || 1));
  return Math.sign(value) * power * [1, 2, 3, 4, 6, 8, 10].find((step) => step * power >= Math.abs(value));
}

/** `series` is a list of { name, points: [[x, y], …] }, and null among the points is a gap. With `steps` a value holds until the next. */
export function chart(title, series, { label, steps, span, least = 1, none = "Nothing yet." }) {
  const all = series.flatMap((one) => one.points).filter(Boolean);
  if (!all.length) return h("div.chart", empty(none));
  const [xs, ys] = [0, 1].map((axis) => all.map((point) => point[axis]));
  const [left, right] = span ?? [Math.min(...xs), Math.max(...xs)];
  const [low, high] = [roundOut(Math.min(0, ...ys)), roundOut(Math.max(least, ...ys))];
  const x = (value) => (100 * (value - left)) / (right - left || 1);
  const y = (value) => 100 - (100 * (value - low)) / (high - low);

  function shapes(points, place) {
    const [first, last] = [points[0], points.at(-1)];
    const move = ([across, up]) => (steps ? `H${x(across)}V${y(up)}` : `L${x(across)} ${y(up)}`);
    const line = `M${x(first[0])} ${y(first[1])}${points.map(move).join("")}`;
    const area = `${line}L${x(last[0])} ${y(0)}H${x(first[0])}Z`;
    return [svg("path", { d: area, class: `area tone${place % 5}` }), svg("path", { d: line, class: `line tone${place % 5}` })];
  }
  const stretches = (points) => points.reduce((runs, point) => (point ? runs.at(-1).push(point) : runs.push([]), runs), [[]]).filter((run) => run.length);
  const drawn = series.flatMap(({ points }, place) => stretches(points).flatMap((run) => shapes(run, place)));
  const latest = series.map(({ name, points }) => `${name} ${rounded(points.findLast(Boolean)?.[1] ?? 0)}`).join(", ");
  const frame = { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": `${title}. Last: ${latest}` };
  return h(
    "div.chart",
    h("div.y", [high, (high + low) / 2, low].map((value) => h("span", rounded(value)))),
    svg("svg", frame, svg("path", { d: "M0 0H100M0 50H100M0 100H100", class: "grid" }), ...drawn),
    h("div.x", [left, right].map((value) => h("span", label(value)))),
    h("div.legend", series.map(({ name }, place) => h(`span.tone${place % 5}`, name))),
  );
}

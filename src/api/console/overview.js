// What this node is doing now, from the differences between two readings of its metrics.

import { chart } from "./chart.js";
import { h } from "./dom.js";
import { clock, counted, money, roughly, rounded, unit, when } from "./format.js";
import { live, reading, view } from "./live.js";
import { badge, card, table, tile } from "./parts.js";
import { get, session } from "./server.js";

const EVERY = 1000;
const SHORTEST = 30_000;
const LONGEST = 300_000;
const CAUSES = {
  3004: "too busy or unreachable", 4002: "not stored", 4010: "suspended or barred", 4012: "no credit", 5002: "unknown session",
  5003: "not authorised", 5004: "invalid", 5012: "unable to comply", 5030: "unknown subscriber", 5031: "no tariff",
};
/** Success, and a service that is not charged. */
const SERVED = ["2001", "4011"];

/** They outlive the page, so that the charts are still there after a look at an account. */
const histories = { metrics: [], books: [] };

function noted(name, values) {
  const time = Date.now();
  return (histories[name] = [...histories[name].filter((old) => old.time > time - LONGEST), { time, ...values }]);
}

async function readMetrics() {
  const text = await get("metrics", { read: (answer) => answer.text() });
  const now = { requests: 0, refusals: {}, buckets: [], gauges: {} };
  for (const [, name, labels, value] of text.matchAll(/^tariffa_(\w+)(?:\{(.*)\})? (\S+)$/gm)) {
    const label = (wanted) => labels.match(`${wanted}="([^"]*)"`)[1];
    if (name === "requests_total") now.requests += Number(value);
    if (["requests_total", "service_refusals_total"].includes(name) && !SERVED.includes(label("result"))) {
      now.refusals[label("result")] = (now.refusals[label("result")] ?? 0) + Number(value);
    } else if (name === "request_duration_seconds_bucket") now.buckets.push([Number(label("le")), Number(value)]);
    else if (!labels) now.gauges[name] = Number(value);
  }
  return noted("metrics", { ...now, run: now.gauges.start_time_seconds });
}

/** In milliseconds, placed evenly within its bucket as Prometheus does. */
function quantile(share, before, after) {
  const counts = after.buckets.map(([, count], place) => count - before.buckets[place][1]);
  if (!(counts.at(-1) > 0)) return 0;
  const rank = share * counts.at(-1);
  const place = counts.findIndex((count) => count >= rank);
  const [lower, upper, below] = [after.buckets[place - 1]?.[0] ?? 0, after.buckets[place][0], counts[place - 1] ?? 0];
  return 1000 * (Number.isNaN(upper) ? lower : lower + ((upper - lower) * (rank - below)) / (counts[place] - below));
}

/** Counters start again when the server does, so that is a gap. Of a time without readings only the mean is known. */
const over = (history, measure) => history.slice(1).flatMap((after, place) => {
  const before = history[place];
  if (before.run !== after.run) return [null];
  return (after.time - before.time > 3 * EVERY ? [before, after] : [after]).map(({ time }) => [time, measure(before, after)]);
});
const perSecond = (history, count) => over(history, (before, after) => (1000 * (count(after) - count(before))) / Math.max(1, after.time - before.time));
const latency = (history, share) => over(history, (before, after) => quantile(share, before, after));
const latest = (points, suffix = "") => (points.at(-1) ? rounded(points.at(-1)[1]) + suffix : "…");

/** Those with a Result-Code since the first reading, over all restarts. */
const refused = (history, code) => history.slice(1).reduce((all, after, place) =>
  all + (after.refusals[code] ?? 0) - (history[place].run === after.run ? history[place].refusals[code] ?? 0 : 0), 0);

function refusals(history) {
  const codes = [...new Set(history.flatMap((own) => Object.keys(own.refusals)))].sort().filter((code) => refused(history, code) > 0);
  return codes.map((code) => ({
    name: `${code} ${CAUSES[code] ?? "error"}: ${refused(history, code).toLocaleString()}`,
    points: perSecond(history, (own) => own.refusals[code] ?? 0),
  }));
}

const plot = (source, title, series, none = () => "Measuring…") => view(source, (history) => {
  const now = history.at(-1).time;
  const span = [Math.min(history[1]?.time ?? now, now - SHORTEST), now];
  return card(title, chart(title, series(history), { label: clock, span, none: none(history) }));
});

function clusterTables(cluster) {
  const held = (node) => cluster.shards.flatMap((shard) => shard.partitions).filter((lease) => lease.owner === node.id);
  return [
    table(cluster.nodes, [
      ["Node", (node) => [node.address, " ", node.id === cluster.node && badge("this one"), node.leaving && badge("leaving", "bad")]],
      ["Partitions", (node) => held(node).length, "number"],
    ]),
    table(cluster.shards, [["Shard", (shard) => shard.name], ["State", (shard) => (shard.up ? badge("up", "good") : badge("down", "bad")), "number"]]),
  ];
}

const peerTable = ({ items }) => table(items, [
  ["Host", (peer) => peer.host],
  ["Realm", (peer) => peer.realm, "extra"],
  ["Kind", (peer) => (peer.partner ? "partner" : peer.relay ? "relay" : "client")],
], "No Diameter peer is connected to this node.");

export function overview() {
  const metrics = reading(readMetrics, EVERY);
  const books = reading(async () => noted("books", await get("v1/books")), EVERY);
  const gauge = (name, key) => (history) => [{ name, points: over(history, (_, after) => after.gauges[key]) }];
  const total = (history) => Object.values(history.at(-1).refusals).reduce((all, count) => all + count, 0);
  const page = [
    h("div.tiles",
      view(metrics, (history) => tile("Requests", latest(perSecond(history, (own) => own.requests)), "a second")),
      view(metrics, (history) => tile("Latency", latest(latency(history, 0.99), " ms"), "99th percentile")),
      view(metrics, (history) => tile("Refused", total(history).toLocaleString(), `since the start, ${when(1000 * history.at(-1).run)}`)),
      view(metrics, ([...history]) => {
        const { sessions_open, composites_open } = history.pop().gauges;
        return tile("Open sessions", sessions_open.toLocaleString(), counted(composites_open, "composite"));
      }),
      view(books, (history) => tile("Revenue", money(history.at(-1).revenue), "in all"))),
    h("div.columns",
      plot(metrics, "Requests a second", (history) => [{ name: "answered", points: perSecond(history, (own) => own.requests) }]),
      plot(metrics, "Latency in ms", (history) => [{ name: "median", points: latency(history, 0.5) }, { name: "99th percentile", points: latency(history, 0.99) }]),
      plot(metrics, "Refusals a second", refusals, (history) => `Nothing was refused from ${clock(history[0].time)} to ${clock(history.at(-1).time)}.`),
      plot(books, `Revenue in ${unit()} a second`, (history) => [{ name: "charges less refunds", points: perSecond(history, (own) => roughly(own.revenue)) }]),
      plot(metrics, "Open sessions", gauge("sessions", "sessions_open")),
      plot(metrics, "Peers connected", gauge("connections", "peers_connected"))),
    card("Peers", live(() => get("v1/peers"), peerTable)),
    session.node.shards_down !== null && card("Cluster", live(() => get("v1/cluster"), clusterTables, EVERY)),
  ];
  return { title: "Overview", page };
}

// What this node is doing now, from the differences between two readings of its metrics.

import { chart } from "./chart.js";
import { badge, card, clock, fill, h, live, region, rounded, table, tile } from "./parts.js";
import { get, request, unless } from "./server.js";

const EVERY = 1000;
const SHORTEST = 30_000;
const LONGEST = 300_000;
const CAUSES = {
  3004: "too busy", 4002: "not stored", 4010: "suspended or barred", 4012: "no credit", 5002: "unknown session",
  5003: "not authorised", 5012: "unable to comply", 5030: "unknown user", 5031: "no tariff",
};

/** Outlives the page, so that the charts are still there after a look at an account. */
let history = [];

async function read() {
  const [text, books] = await Promise.all([request("GET", "metrics").then((answer) => answer.text()), get("v1/books")]);
  const reading = { time: Date.now(), revenue: books.revenue, results: {}, buckets: [], gauges: {} };
  for (const [, name, labels, value] of text.matchAll(/^tariffa_(\w+)(?:\{(.*)\})? (\S+)$/gm)) {
    const label = (wanted) => labels.match(`${wanted}="([^"]*)"`)[1];
    if (name === "requests_total") reading.results[label("result")] = (reading.results[label("result")] ?? 0) + Number(value);
    else if (name === "request_duration_seconds_bucket") reading.buckets.push([Number(label("le")), Number(value)]);
    else if (!labels) reading.gauges[name] = Number(value);
  }
  return reading;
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

/** Of a time when the page was not open only the mean is known, so that is drawn level. */
const over = (measure) => history.slice(1).flatMap((after, place) => {
  const before = history[place];
  return (after.time - before.time > 3 * EVERY ? [before, after] : [after]).map(({ time }) => [time, measure(before, after)]);
});
const perSecond = (count) => over((before, after) => (1000 * (count(after) - count(before))) / (after.time - before.time));
const requests = (reading) => Object.values(reading.results).reduce((sum, count) => sum + count, 0);

function draw() {
  const now = history.at(-1);
  const span = [Math.min(history[1]?.time ?? now.time, now.time - SHORTEST), now.time];
  const plot = (title, series, none = "Measuring…") => card(title, chart(title, series, { label: clock, span, none }));
  const [rate, slow] = [perSecond(requests), over((before, after) => quantile(0.99, before, after))];
  const refusals = Object.keys(now.results)
    .filter((code) => code !== "2001" && now.results[code] > (history[0].results[code] ?? 0))
    .map((code) => ({ name: `${code} ${CAUSES[code] ?? ""}`, points: perSecond((reading) => reading.results[code] ?? 0) }));
  const gauge = (name, key) => ({ name, points: over((_, after) => after.gauges[key]) });
  return [
    h("div.tiles",
      tile("Requests", rounded(rate.at(-1)?.[1] ?? 0), "a second"),
      tile("Latency", `${rounded(slow.at(-1)?.[1] ?? 0)} ms`, "99th percentile"),
      tile("Open sessions", now.gauges.sessions_open.toLocaleString(), `${now.gauges.composites_open} composites`),
      tile("Revenue", now.revenue, "VU in all")),
    h("div.columns",
      plot("Requests a second", [{ name: "answered", points: rate }]),
      plot("Latency in ms", [{ name: "median", points: over((before, after) => quantile(0.5, before, after)) }, { name: "99th percentile", points: slow }]),
      plot("Refusals a second", refusals, "Nothing has been refused while this page was open."),
      plot("Revenue a second", [{ name: "VU", points: perSecond((reading) => Number(reading.revenue)) }]),
      plot("Open sessions", [gauge("sessions", "sessions_open")]),
      plot("Peers connected", [gauge("connections", "peers_connected")])),
  ];
}

const peerTable = (peers) => card("Peers", table(peers, [
  ["Host", (peer) => peer.host],
  ["Realm", (peer) => peer.realm, "extra"],
  ["Kind", (peer) => (peer.partner ? "partner" : peer.relay ? "relay" : "client")],
], "No Diameter peer is connected to this node."));

function clusterTables(cluster) {
  const held = (node) => cluster.shards.flatMap((shard) => shard.partitions).filter((lease) => lease.owner === node.id);
  return cluster && card("Cluster",
    table(cluster.nodes, [
      ["Node", (node) => [node.address, " ", node.id === cluster.node && badge("this one"), node.leaving && badge("leaving", "bad")]],
      ["Partitions", (node) => held(node).length, "number"],
    ]),
    table(cluster.shards, [["Shard", (shard) => shard.name], ["State", (shard) => (shard.up ? badge("up", "good") : badge("down", "bad")), "number"]]));
}

export async function overview() {
  const [charts, peers, nodes] = [h("div"), region(peerTable), region(clusterTables)];
  let isClustered = true;
  const page = await live(h("div", charts, peers, nodes), EVERY, async () => {
    const reading = await read();
    // Counters start again when the server does.
    history = [...history.filter((old) => old.time > reading.time - LONGEST && requests(old) <= requests(reading)), reading];
    fill(charts, draw());
    peers.show((await get("v1/peers")).items);
    nodes.show((isClustered = isClustered && (await get("v1/cluster").catch(unless(404)))));
  });
  return { title: "Overview", page };
}

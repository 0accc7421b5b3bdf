// Reads /stats every second, and shows it.

import { nodeTrouble, showTroubles, troublesOf } from "./banners.js";
import { Chart } from "./chart.js";
import { lifetimesText } from "./lifetimes.js";
import { watchPaths } from "./paths.js";
import { Readings, experts, responses } from "./readings.js";
import { brief, duration, element, percent, signed, size, whole, withCode } from "./text.js";

const READ_EVERY_MS = 1000;
const CHECK_EVERY_MS = 3000;
const PATIENCE_MS = 5000;
const SHARES = [0, 0.25, 0.5, 0.75, 1];
const OUTCOME_COLOURS = {
  hit: "good", stale: "c2", revalidated: "c3", collapsed: "c0", miss: "c1", bypass: "c5", error: "bad",
};
const CAUSES = {
  absent: "new, purged or evicted",
  expired: "the visitor waited",
  refresh: "in the background",
  uncacheable: "may not be stored",
};

const byId = (id) => document.getElementById(id);
const colour = (index) => `c${index % 6}`;
const curates = (stats) => stats.health.curated_here.length > 0;
const saved = ({ requests: r }) => r.hit + r.stale + r.revalidated + r.collapsed;
const cacheable = (stats) => saved(stats) + stats.requests.miss;
const accesses = (stats) => stats.policy.requests;

const readings = new Readings();
let reachable = {};
const charts = {
  origin: new Chart(byId("origin"), percent),
  hitRate: new Chart(byId("hit-rate"), percent, SHARES),
  regret: new Chart(byId("regret"), brief),
  weights: new Chart(byId("weights"), percent, SHARES),
  outcomes: new Chart(byId("outcomes"), brief),
  uploads: new Chart(byId("uploads"), brief),
};

function drawCharts() {
  if (!readings.latest) return;
  const { all, latest: { stats } } = readings;
  const lines = (names, value) =>
    names.map((name, index) => ({ name, colour: colour(index), value: (r) => value(r, name) }));
  const ofExperts = (value) =>
    lines(experts(stats), (r, name) =>
      curates(r.stats) ? value(r, (s) => s.policy.experts[name]) : null,
    );
  const hitRate = (r, books) => r.share((s) => accesses(s) - books(s).misses, accesses);
  const ours = (r) => (curates(r.stats) ? hitRate(r, (s) => s.policy) : null);

  charts.origin.draw(all, [
    { name: "all", colour: "total", value: (r) => r.share((s) => s.origin.requests, responses) },
    ...lines(Object.keys(CAUSES), (r, name) => r.share((s) => s.origin.causes[name], responses)),
  ]);
  charts.hitRate.draw(all, [{ name: "hedgecache", colour: "us", value: ours }, ...ofExperts(hitRate)]);
  charts.regret.draw(all, ofExperts((r, expert) => expert(r.stats).regret));
  charts.weights.draw(all, ofExperts((r, expert) => expert(r.stats).weight));
  const seen = Object.keys(stats.requests).filter((name) => stats.requests[name]);
  charts.outcomes.draw(
    all,
    lines(seen, (r, name) => r.perSecond((s) => s.requests[name])).map((line) => ({
      ...line,
      colour: OUTCOME_COLOURS[line.name] ?? line.colour,
    })),
  );
  charts.uploads.draw(
    all,
    lines(Object.keys(stats.uploads), (r, name) => r.perSecond((s) => s.uploads[name])),
  );
}

function showOrigin(stats) {
  const [{ requests, causes }, all] = [stats.origin, responses(stats)];
  const share = (count) => percent(all ? count / all : null);
  byId("origin-share").textContent = share(requests);
  byId("origin-count").textContent = `${whole(requests)} for ${whole(all)} request${all === 1 ? "" : "s"}`;
  const named = (name) => element("span", "", name, " ", element("small", "", CAUSES[name]));
  fillTable("cause-rows", Object.keys(CAUSES).map((name) => [named(name), whole(causes[name]), share(causes[name])]));
  byId("lifetimes").replaceChildren(...withCode(lifetimesText(stats)));
}

function showFigures(reading) {
  const { stats } = reading;
  const { stored, capacity, policy } = stats;
  byId("version").textContent = stats.version;
  byId("uptime").textContent = duration(stats.uptime);
  byId("hit-ratio").textContent = percent(cacheable(stats) ? stats.hit_ratio : null);
  byId("request-rate").textContent = brief(reading.perSecond(responses));
  byId("evictions").textContent = whole(policy.evictions);
  const { spells, active, following } = policy.guard;
  const idle = spells ? `idle, acted ${whole(spells)}×` : "idle";
  byId("guard").textContent = active ? `follows ${following.join(", ")}` : curates(stats) ? idle : "–";
  const fullness = capacity.objects
    ? `${whole(stored.objects)} of ${whole(capacity.objects)} entries`
    : `${size(stored.bytes)} of ${size(capacity.bytes)}`;
  byId("stored").textContent = stats.health.redis ? fullness : "–";

  const score = ([name, { misses, regret = null }]) => [
    name,
    percent(policy.requests ? 1 - misses / policy.requests : null),
    whole(misses),
    signed(regret),
  ];
  fillTable("scores", [["hedgecache", policy], ...Object.entries(policy.experts)].map(score));
  const reasons = Object.entries(stats.uncacheable).sort((a, b) => b[1] - a[1]);
  fillTable("reasons", (reasons.length ? reasons : [["none", 0]]).map(([why, n]) => [why, whole(n)]));
}

function fillTable(id, rows) {
  const row = (cells) => element("tr", "", ...cells.map((cell) => element("td", "", cell)));
  byId(id).replaceChildren(...rows.map(row));
}

// A part is its name and its state, of which only "up" is good.
function showHealth(parts) {
  byId("health").replaceChildren(
    ...parts.map(([name, state]) => element("li", state === "up" ? "good" : "bad", `${name} ${state}`)),
  );
}

function notice(text, className = "") {
  // Screen readers announce every change, so an unchanged text is left alone.
  if (byId("notice").textContent !== text) Object.assign(byId("notice"), { textContent: text, className });
}

function explain(stats) {
  const trouble = nodeTrouble(stats.health);
  if (trouble) return [trouble, "bad"];
  if (!curates(stats)) return ["The curator is on another node: shadows, regret and weights are there."];
  return [responses(stats) || accesses(stats) ? "" : "No traffic yet."];
}

async function read(path) {
  try {
    const response = await fetch(path, { cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

async function refresh() {
  const history = readings.latest ? null : await read("history");
  const asked = performance.now() / 1000; // a busy tab gets round to the answer late
  const stats = await read("stats");
  setTimeout(refresh, READ_EVERY_MS);
  document.body.classList.toggle("outdated", !stats);
  if (!stats) {
    readings.interrupt();
    showHealth([["Node", "down"]]);
    showTroubles({});
    notice("The node does not answer. These are its last figures.", "bad");
    return;
  }
  if (history) readings.begin(asked, history, stats);
  else readings.add(asked, stats);
  const { redis, redis_full: full, curator, origins } = stats.health;
  const troubles = troublesOf(stats, reachable);
  showHealth([
    ["Redis", !redis ? "down" : full ? "full" : "up"],
    ["Curator", curator ? "up" : "down"],
    ...Object.keys(origins).map((url) => [url, troubles[url]?.kind ?? "up"]),
  ]);
  showTroubles(troubles);
  showOrigin(stats);
  notice(...explain(stats));
  showFigures(readings.latest);
  drawCharts();
}

// The node connects to its origins for this, so it is asked only while somebody can see the page.
async function checkOrigins() {
  reachable = (!document.hidden && (await read("reachable"))) || {};
  setTimeout(checkOrigins, CHECK_EVERY_MS);
}

addEventListener("resize", drawCharts);
refresh();
checkOrigins();
watchPaths();

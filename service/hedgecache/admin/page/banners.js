// What is wrong with the origins and the node, in words.

import { duration, element, whole } from "./text.js";

const FAULTS = {
  timeout: "is hanging: it sent nothing within origin_timeout for",
  cut: "is cutting responses short: it did so for",
  "bad-response": "is failing: it sent no valid response to",
};

function words({ kind, fault, requests, of, seconds }) {
  if (kind === "stopped") return "has stopped: it takes no connections";
  if (kind === "down") return "is down: it takes no connections, or fails its health check";
  if (kind === "hanging") {
    const waiting = requests === 1 ? "a request has waited" : `${whole(requests)} requests have waited up to`;
    return `is hanging: ${waiting} ${duration(seconds)} for an answer`;
  }
  const lately = of === 1 ? "its last request" : `${whole(requests)} of its last ${whole(of)} requests`;
  return `${FAULTS[fault] ?? `is answering ${fault} to`} ${lately}`;
}

// `reachable` is the node's own check, which needs no visitor to miss the cache.
export function troublesOf({ health }, reachable) {
  const stopped = Object.keys(health.origins).filter((url) => reachable[url] === false);
  return { ...health.troubles, ...Object.fromEntries(stopped.map((url) => [url, { kind: "stopped" }])) };
}

export function showTroubles(troubles) {
  const banners = document.getElementById("troubles");
  const texts = Object.entries(troubles).map(([url, trouble]) => `The origin ${url} ${words(trouble)}.`);
  if (banners.textContent !== texts.join("")) banners.replaceChildren(...texts.map((text) => element("p", "bad", text)));
}

export function nodeTrouble({ workers, redis, redis_full: full, grace, curator }) {
  if (!workers) return "No worker is answering.";
  if (!redis && grace)
    return `Redis is down. For ${duration(grace)} more, workers go on storing and serving in their own memory.`;
  if (!redis) return "Redis is down. Requests that need it go to the origin, and their responses are not stored.";
  if (full) return "Redis is full. It serves what it has, but refuses new entries: raise its maxmemory, or lower the budget.";
  return curator ? "" : "A partition has no curator, so nothing is evicted from it.";
}

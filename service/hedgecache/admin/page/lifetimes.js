// What learning lifetimes does, or could do.

import { percent, whole } from "./text.js";

const count = (number, one, many) => `${whole(number)} ${number === 1 ? one : many}`;

// Names are between backticks.
export function lifetimesText({ lifetimes, origin }) {
  const { learning, learnt_hits: hits, outdated_ratio: outdated, refetches } = lifetimes;
  if (learning)
    return (
      `Learnt lifetimes have given ${count(hits, "hit", "hits")} beyond \`default_ttl\`. ` +
      `They have made an estimated ${percent(outdated)} of all answers out of date. ` +
      `Of the refetches, ${whole(refetches.changed)} found a change and ` +
      `${whole(refetches.unchanged + refetches["too-old"])} found none.`
    );
  if (!refetches.unchanged) return "";
  return (
    `\`learn_ttl\` is off. It could save up to ${count(refetches.unchanged, "origin request", "origin requests")} ` +
    `(${percent(refetches.unchanged / origin.requests)}): refetches after \`default_ttl\` that came back unchanged.`
  );
}

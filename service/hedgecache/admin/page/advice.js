// What `hedgecache advise` says. It names visitors' cookies, so the node may want its token.

import { kept } from "./paths.js";
import { element } from "./text.js";

const READ_EVERY_MS = 5000;
const PATIENCE_MS = 5000;

const section = document.getElementById("advice");
const form = document.getElementById("token");
const notes = element("div", "");
const file = element("pre", "");
let shown = "";

file.style.cssText = "overflow: auto; max-height: 30em; font-size: 0.8em";
notes.style.overflowWrap = "anywhere";
section.append(
  element("h2", "", "Advice"),
  element("p", "", "From the traffic since start. Nothing is applied. ", element("code", "", "hedgecache advise"), " prints the file."),
  notes,
  element("details", "", element("summary", "", "The settings file"), file),
);

function proposal({ setting, value, evidence, places, site }) {
  const scope = places.map((place) => place.join("")).join(", ") || site;
  const where = scope && ` for ${scope}`;
  const action = setting === "learn_ttl" ? ["Set ", setting, " to ", value] : ["Add ", value, " to ", setting];
  return [...action.map((part, index) => (index % 2 ? element("code", "", part) : part)), `${where}. ${evidence}`];
}

function list(title, items) {
  const rows = items.map((parts) => element("li", "", ...parts));
  const [heading, all] = [element("h3", "", title), element("ul", "", ...rows)];
  heading.style.cssText = "font-size: 0.9em; margin-top: 0.75em";
  all.style.display = "block";
  return rows.length ? [heading, all] : [];
}

function show(advice) {
  // Drawing it anew would undo a selection, and people copy from here.
  const copying = !getSelection().isCollapsed && section.contains(getSelection().anchorNode);
  if (shown === advice.file || copying) return;
  file.textContent = shown = advice.file;
  notes.replaceChildren(
    ...list("Proposed", advice.proposals.map(proposal)),
    ...list("Refused", advice.refused.map((text) => [text])),
    ...list("Still being gathered", advice.gathering.map((text) => [text])),
  );
}

let token = kept();
let locked = false;

async function read() {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  try {
    const response = await fetch("advice", { headers, cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MS) });
    locked = response.status === 401 || response.status === 403;
    if (response.ok) show(await response.json());
    if (response.ok || locked) section.hidden = locked;
  } catch {
    // The page's notice says that the node does not answer.
  }
}

form.addEventListener("submit", () => {
  token = form.querySelector("input").value;
  read();
});
read();
setInterval(() => locked || read(), READ_EVERY_MS);

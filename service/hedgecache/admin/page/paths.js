// The table of what goes to the origin. Paths are visitors' data, so the node may want its token.

import { element, whole, withCode } from "./text.js";

const READ_EVERY_MS = 2000;
const PATIENCE_MS = 5000;
const FIRST_ROWS = 5;

const byId = (id) => document.getElementById(id);
const [form, more] = [byId("token"), byId("more")];
let token = "";
let shown = "";

// For this tab only. A browser that blocks storage throws, and then the page asks each time.
export function kept(change) {
  try {
    if (change !== undefined) sessionStorage.setItem("token", change);
    return sessionStorage.getItem("token") ?? "";
  } catch {
    return change ?? "";
  }
}

// Each part by itself, or two in a right-to-left script would change places.
const isolated = (path) => path.split(/(\/)/).map((part) => element("bdi", "", part));

function row({ host, path, readable, requests, reason, cause, cure }, index) {
  const cell = (...children) => element("td", "", ...children);
  return element(
    "tr",
    index < FIRST_ROWS ? "" : "further",
    Object.assign(cell(...isolated(readable), element("small", "", host)), { title: path }),
    cell(whole(requests)),
    cell(reason, element("small", "", ...withCode(cause))),
    cell(...withCode(cure)),
  );
}

function show(paths, note) {
  const table = byId("paths");
  table.parentElement.hidden = paths.length === 0;
  more.hidden = paths.length <= FIRST_ROWS;
  byId("costs-note").textContent = note;
  // Drawing it anew would undo a selection, and people copy paths from here.
  if (shown !== (shown = JSON.stringify(paths))) table.replaceChildren(...paths.map(row));
}

async function read() {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  try {
    const response = await fetch("paths", { headers, cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MS) });
    const body = await response.json();
    form.hidden = response.status !== 401;
    if (response.ok) show(body, body.length ? "" : "Nothing yet.");
    else if (form.hidden) show([], `Not shown: ${body.detail}.`);
    else show([], token ? "That is not the admin token." : "");
  } catch {
    // The page's notice says that the node does not answer.
  }
}

export async function watchPaths() {
  if (form.hidden) await read();
  setTimeout(watchPaths, READ_EVERY_MS);
}

token = kept();

more.addEventListener("click", () => {
  more.textContent = byId("paths").classList.toggle("all") ? "Show fewer" : "Show more";
});

form.addEventListener("submit", (event) => {
  event.preventDefault();
  token = kept(form.querySelector("input").value);
  read();
});

// Polls the peer, and passes what it says to the parts of the page.

import { showCapacity } from "./capacity.js";
import { byId, fill, html } from "./dom.js";
import { Explainer } from "./explainer.js";
import { drawNetwork } from "./network.js";
import { showMembers, showPeers } from "./tables.js";
import { showTiles } from "./tiles.js";
import { counted, duration, printable, size } from "./words.js";

const POLL_MS = 2000;
const PATIENCE_MS = 6000;
const LATE_SECONDS = 5;
const MAX_ZOOM = 16;
const ICON_COLORS = { good: "#1a8a4a", warn: "#d98a00", bad: "#d1242f" };

const map = byId("map");
const explainer = new Explainer(redraw);
let view = null;
let takenAt = null;
let selected = null;
let zoom = 1;

async function poll() {
  for (;;) {
    // A tab that nobody looks at asks nothing of the network.
    while (document.hidden && view) await once(document, "visibilitychange");
    const { fresh, outage } = await fetchView();
    try {
      if (fresh) show(fresh);
      else if (outage) showOutage(outage);
      else showWaiting();
    } catch (error) {
      // After an upgrade, say. A page that froze would pass for a peer that is well.
      console.error(error);
      showOutage("This page cannot read the peer's answer: reload it.");
    }
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

const once = (target, event) =>
  new Promise((resolve) => target.addEventListener(event, resolve, { once: true }));

async function fetchView() {
  try {
    const response = await fetch("status.json", { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (response.status === 404)
      return { outage: "Another peer answers here: run `p2pstore status` for the link." };
    const reply = await response.json();
    if (reply.error) return { outage: `The peer cannot tell its status: ${reply.error}.` };
    return response.status === 200 ? { fresh: reply } : {};
  } catch {
    return { outage: "The peer does not answer." };
  }
}

function show(fresh) {
  view = fresh;
  takenAt = new Date(Date.now() - 1000 * view.age_seconds);
  const { name, address, k, r, delta, block_bytes, problems, protection, endpoints } = view.status;
  const facts = [address, `k=${k} r=${r} δ=${delta}`, `blocks of ${size(block_bytes)}`];
  const late = view.age_seconds > LATE_SECONDS;
  document.querySelector("main").hidden = false;
  setOutage(false);
  fill(byId("name"), name);
  fill(
    byId("about"),
    [...facts, endpoints.s3 && `S3 at ${endpoints.s3}`].filter(Boolean).join(" · "),
  );
  fill(
    byId("updated"),
    late ? `As of ${duration(view.age_seconds)} ago` : `Updated ${clock(takenAt)}`,
  );
  if (protection.with_help < 0) setState("Data at risk", "bad");
  else if (problems.length) setState("Degraded", "warn");
  else setState("All is well", "good");
  showTiles(view);
  showCapacity(view);
  showMembers(view);
  redraw();
  explainer.notice(view);
}

function showOutage(message) {
  const age = takenAt && duration((Date.now() - takenAt) / 1000);
  const stale = takenAt ? ` What follows is from ${clock(takenAt)}.` : "";
  fill(byId("outage"), html("strong", {}, printable(message)), stale, " This page keeps trying.");
  fill(byId("updated"), age && `As of ${age} ago`);
  setOutage(true);
  setState("No answer", "bad");
}

/** The peer answers, but has no recent status: it is waiting for a neighbor. */
function showWaiting() {
  setOutage(false);
  document.body.classList.add("stale");
  setState("Asking its neighbors", "");
}

function setOutage(out) {
  byId("outage").hidden = !out;
  document.body.classList.toggle("stale", out);
}

function setState(words, tone) {
  fill(byId("state"), words);
  byId("state").className = `badge ${tone}`;
  document.title = [words, view?.status.name, "p2pstore"].filter(Boolean).join(" · ");
  const disc = `<circle cx="8" cy="8" r="7" fill="${ICON_COLORS[tone] ?? "gray"}"/>`;
  const image = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 16 16">${disc}</svg>`;
  const icon = document.querySelector("link[rel=icon]");
  const href = `data:image/svg+xml,${encodeURIComponent(image)}`;
  if (icon.href !== href) icon.href = href;
}

const clock = (date) => date.toLocaleTimeString([], { hourCycle: "h23" });

function redraw() {
  if (!view) return;
  const { clusters, peers } = view;
  const down = clusters.filter((cluster) => cluster.state === "dead").length;
  const drawn = clusters.length < peers ? `the nearest ${clusters.length} of ` : "";
  fill(byId("census"), `${drawn}${counted(peers, "peer")}${down ? `, ${down} down` : ""}`);
  byId("zoom-out").disabled = zoom === 1;
  byId("zoom-in").disabled = zoom === MAX_ZOOM;
  map.classList.toggle("zoomed", zoom > 1);
  drawNetwork(map, view, { zoom, selected, used: explainer.used });
  showPeers(view, selected);
}

/** About the selected peer, or else the middle of what is in sight. */
function zoomBy(factor) {
  const [x, y] = [map.scrollLeft + map.clientWidth / 2, map.scrollTop + map.clientHeight / 2];
  zoom *= factor;
  redraw();
  map.scrollTo(x * factor - map.clientWidth / 2, y * factor - map.clientHeight / 2);
  reveal();
}

function select(event) {
  const id = event.target.closest("[data-id]")?.dataset.id ?? null;
  selected = id === selected ? null : id;
  redraw();
  if (event.currentTarget !== map) return reveal();
  const row = byId("peers").querySelector(".selected");
  row?.closest(".scroll").scrollTo(0, row.offsetTop - 2 * row.offsetHeight);
}

function reveal() {
  const place = map.querySelector(".cluster.selected")?.transform.baseVal[0].matrix;
  if (place) map.scrollTo(place.e - map.clientWidth / 2, place.f - map.clientHeight / 2);
}

byId("zoom-in").addEventListener("click", () => zoomBy(2));
byId("zoom-out").addEventListener("click", () => zoomBy(0.5));
byId("filter").addEventListener("input", () => showPeers(view, selected));
byId("peers").addEventListener("click", select);
map.addEventListener("click", select);
addEventListener("resize", redraw);
poll();

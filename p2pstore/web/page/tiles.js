// The figures at the top: problems, warnings, protection, overhead, repairs and traffic.

import { byId, fill, html } from "./dom.js";
import { unit } from "./health.js";
import { counted, duration, printable, size } from "./words.js";

const MAX_PROBLEMS = 6;
const MAX_PIPS = 24;

const figure = (text, words, tone = "") =>
  html("p", { class: "figure" }, html("strong", { class: tone }, text), " ", words);
const note = (text) => html("p", { class: "quiet" }, text);

let earlier = null;
let rates = null;
let repair = null;

export function showTiles(view) {
  const at = performance.now() / 1000 - view.age_seconds;
  showList(byId("problems"), view.status.problems);
  showList(byId("warnings"), view.status.warnings);
  fill(byId("protection"), protection(view));
  fill(byId("overhead"), overhead(view));
  fill(byId("repairs"), repairs(view, at));
  fill(byId("traffic"), traffic(view.status.traffic, at));
}

function showList(card, lines) {
  const items = lines.map((line) => html("li", {}, printable(line)));
  const shown = items.length > MAX_PROBLEMS ? MAX_PROBLEMS - 1 : items.length;
  const more = html("summary", {}, `and ${items.length - shown} more`);
  const open = card.querySelector("details")?.open ? { open: "" } : {};
  card.hidden = !items.length;
  fill(
    card,
    html("ul", {}, items.slice(0, shown)),
    items.length > shown && html("details", open, more, html("ul", {}, items.slice(shown))),
  );
}

function protection({ status: { protection: now, members, pool }, configured, clusters: [own] }) {
  const [alone, helped] = configured;
  const lost = pool ? own.members.filter((disk) => disk === "missing").length : alone - now.alone;
  const survives = now.with_help + lost >= members.length;
  let outlook = `It ${survives ? "would" : "may not"} survive the loss of the whole site.`;
  if (now.with_help < 0) outlook = "Some data may be unreadable now.";
  return [
    note(`More ${unit(own)}s that the weakest row can lose`),
    margin("alone", now.alone, alone),
    margin("with help", now.with_help, helped),
    note(outlook),
  ];
}

function margin(how, now, most) {
  const tone = now < 0 ? "bad" : now < most ? "warn" : "good";
  const count = Math.min(most, MAX_PIPS);
  const pips = Array.from({ length: count }, (_, i) =>
    html("i", { class: (i + 1) * most <= now * count ? "on" : "" }),
  );
  return html(
    "div",
    { class: "margin" },
    html("span", {}, how),
    html("span", { class: `pips ${tone}` }, pips),
    html("span", {}, html("strong", { class: tone }, now < 0 ? "none" : `${now}`), ` of ${most}`),
  );
}

function overhead({ status: { overhead, usage, k, r }, clusters }) {
  const lacking = clusters.some(
    (cluster) => cluster.repairs || cluster.members.includes("missing"),
  );
  return [
    overhead ? figure(`${overhead.toFixed(2)}×`, "with its neighbors") : figure("–", "no data yet"),
    note(`${((k + r) / k).toFixed(2)}× when sites are evenly filled`),
    overhead && overhead < (k + r) / k && lacking && note("Lower now, because shards are missing"),
    note(`${size(usage.piece_bytes)} of its own, in ${size(usage.shard_bytes)} of shards`),
  ];
}

function repairs({ status: { owed, members }, clusters, mended }, at) {
  // Progress is counted from the longest queue that this page has seen since it was last empty.
  if (!owed.repairs) repair = null;
  else if (!repair || owed.repairs > repair.rows) repair = { rows: owed.repairs, at };
  const done = repair ? repair.rows - owed.repairs : 0;
  const left = done ? `, about ${duration(((at - repair.at) * owed.repairs) / done)}` : "";
  const absent = clusters[0].members.filter((member) => member === "missing").length;
  const rebuilding = members.filter((member) => member.state === "rebuilding").length;
  const others = clusters.slice(1).filter((c) => c.repairs || c.members.includes("rebuilding"));
  const who =
    others.length > 3 ? counted(others.length, "peer") : others.map((c) => c.name).join(", ");
  return [
    figure(
      owed.repairs.toLocaleString("en"),
      `row${owed.repairs === 1 ? "" : "s"} to repair${left}`,
      repair ? "busy" : "",
    ),
    repair && html("progress", { max: repair.rows, value: done, "aria-label": "Rows repaired" }),
    rebuilding && note(`Rebuilding ${counted(rebuilding, unit(clusters[0]))}`),
    absent && note(`${counted(absent, unit(clusters[0]))} must come back or be replaced`),
    note(`${counted(owed.folds, "fold")} and ${counted(owed.unfolds, "unfold")} owed`),
    mended && note(`${counted(mended, "shard")} rebuilt so far`),
    others.length && note(`Repairing too: ${who}`),
    owed.reasons
      .slice(0, 3)
      .map((reason) => html("p", { class: "warn" }, `Waiting: ${printable(reason)}`)),
  ];
}

function traffic({ sent_bytes: sent, received_bytes: received }, at) {
  if (earlier && (sent < earlier.sent || received < earlier.received)) earlier = rates = null;
  const seconds = earlier ? at - earlier.at : 0;
  if (seconds > 1)
    rates = [(sent - earlier.sent) / seconds, (received - earlier.received) / seconds];
  if (!earlier || seconds > 1) earlier = { sent, received, at };
  return [
    figure(rates ? `${size(rates[0] + rates[1])}/s` : "–", ""),
    note(`${size(sent)} sent since it started`),
    note(`${size(received)} received`),
  ];
}

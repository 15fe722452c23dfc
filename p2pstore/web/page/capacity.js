// How much more fits, at which site, and how the disks' space is used.

import { byId, fill, html, svg } from "./dom.js";
import { printable, size } from "./words.js";

const LIMITS = { disks: "its disks", lend: "what it lends", keep: "the room that it keeps" };
const MAX_SITES = 8;

const note = (...children) => html("p", { class: "quiet" }, children);

export function showCapacity({ status }) {
  fill(byId("room"), room(status.capacity));
  fill(byId("sites"), sites(status.capacity));
  fill(byId("space"), space(status));
}

function room({ free_bytes: free, limited_by: site, cause, unknown, warnings }) {
  const tone = !free ? "bad" : warnings.length ? "warn" : "";
  return [
    html(
      "p",
      { class: "figure" },
      unknown.length && "At most ",
      html("strong", { class: tone }, size(free)),
      " more with full protection",
    ),
    note(`Limited by ${printable(site)}`, LIMITS[cause] && `: ${LIMITS[cause]}`),
    unknown.slice(0, 3).map((doubt) => note(`Cannot tell: ${printable(doubt)}`)),
  ];
}

/** Those that have least room for this peer's data, after those that cannot tell. */
function sites({ sites, limited_by }) {
  const shown = sites.toSorted((a, b) => (a.free_bytes ?? -1) - (b.free_bytes ?? -1));
  const most = Math.max(1, ...shown.slice(0, MAX_SITES).map((site) => site.free_bytes ?? 0));
  return [
    note("Room for this peer's data at each site"),
    shown.slice(0, MAX_SITES).map(({ name, free_bytes: free }) =>
      html(
        "div",
        { class: "site" },
        html(name === limited_by ? "strong" : "span", { class: "long" }, printable(name)),
        bar([["room", free ?? 0]], most),
        html("span", {}, free === null ? "not known" : size(free)),
      ),
    ),
    shown.length > MAX_SITES && note(`and ${shown.length - MAX_SITES} more`),
  ];
}

function space({ capacity, usage }) {
  const { lent_bytes: lent, shared_bytes: shared, lend_limit_bytes: limit } = capacity;
  const own = Math.max(0, usage.shard_bytes - lent);
  const key = (kind, text) => html("li", {}, html("i", { class: `swatch ${kind}` }), text);
  return [
    note("What its shards are for"),
    bar(Object.entries({ own, lent }), Math.max(1, own + lent)),
    html(
      "ul",
      { class: "legend quiet" },
      key("own", `${size(own)} its own, with parity`),
      key("lent", `${size(lent)} parity for others`),
    ),
    shared && note(`Others share ${size(shared)} of its own parity, at no cost`),
    note(
      `It can lend ${size(capacity.lendable_bytes)} more`,
      limit !== null && `, within a limit of ${size(limit)}`,
    ),
    capacity.keep_bytes && note(`It keeps room for ${size(capacity.keep_bytes)} of its own data`),
  ];
}

/** `parts` are pairs of a class and an amount, out of `total`. */
export function bar(parts, total) {
  let x = 0;
  const rectangles = parts.map(([kind, amount]) => {
    const [from, width] = [x, (100 * amount) / total];
    x += width;
    return svg("rect", { class: kind, x: `${from}%`, width: `${width}%`, height: "100%" });
  });
  return svg("svg", { class: "bar", "aria-hidden": "true" }, rectangles);
}

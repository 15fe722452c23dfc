// Draws the network: each cluster is a ring of its members, clockwise from the top.

import { classes, fill, svg } from "./dom.js";
import { conditions, isParity, isTroubled, judge, working } from "./health.js";
import { layout } from "./layout.js";
import { byName, shortened } from "./words.js";

const MAX_RADIUS = 38;
const MIN_RADIUS = 3;
// Below these radii there is no room for members, for every name, and for a count.
const MEMBERS_RADIUS = 8;
const NAME_RADIUS = 13;
const COUNT_RADIUS = 22;
const TROUBLED_RADIUS = 6;
const LETTER_WIDTH = 7.5;

let placed = { key: "", points: [] };

/** `used` has the pairs of names that a decoding graph joins. `selected` is an id. */
export function drawNetwork(frame, view, { zoom, used, selected }) {
  const clusters = [...view.clusters].sort((a, b) => byName(a.name, b.name) || byName(a.id, b.id));
  const index = new Map(clusters.map((cluster, i) => [cluster.id, i]));
  const links = view.links.map(({ a, b }) => [index.get(a), index.get(b)]);
  const key = JSON.stringify([clusters.length, links]);
  if (key !== placed.key) placed = { key, points: layout(clusters.length, links) };

  const [width, height] = [frame.offsetWidth * zoom, frame.offsetHeight * zoom];
  const { points, radius } = fitted(placed.points, width, height);
  const lines = links.map(([a, b], i) => {
    const ends = [clusters[a], clusters[b]];
    const kind = classes(
      "link",
      view.links[i].partners && "partners",
      ends.some((end) => end.state === "dead") && "broken",
      ends.some((end) => end.id === selected) && "selected",
      used.has(pair(ends[0].name, ends[1].name)) && "used",
    );
    const [[x1, y1], [x2, y2]] = [points[a], points[b]];
    return svg("line", { class: kind, x1, y1, x2, y2 });
  });
  const marks = (cluster) => ({
    own: cluster.id === view.status.id,
    chosen: cluster.id === selected,
  });
  const rings = clusters.map((cluster, i) => ring(cluster, points[i], radius, marks(cluster)));
  const names = clusters.map((cluster, i) =>
    label(cluster, points[i], radius, [width, height], marks(cluster)),
  );

  if (!frame.firstChild) {
    const layers = [1, 2, 3].map(() => svg("g", {}));
    frame.append(
      svg("svg", { role: "img", "aria-label": "The network, as in the table of peers" }, layers),
    );
  }
  const drawing = frame.firstChild;
  drawing.setAttribute("width", width);
  drawing.setAttribute("height", height);
  drawing.classList.toggle("crowded", radius < NAME_RADIUS);
  [lines, rings, names].forEach((layer, i) => fill(drawing.children[i], layer));
}

export const pair = (a, b) => [a, b].sort().join("\n");

/** The points in pixels, and the largest radius at which few rings touch. */
function fitted(raw, width, height) {
  let radius = MAX_RADIUS;
  let points = [];
  for (let pass = 0; pass < 2; pass++) {
    const room = [width - 2 * Math.max(radius + 12, 30), height - 2 * (radius + 26)];
    const ranges = [0, 1].map((axis) => {
      const values = raw.map((point) => point[axis]);
      return [Math.min(...values), Math.max(...values)];
    });
    const most = ranges.map(([low, high], axis) => room[axis] / Math.max(high - low, 1e-6));
    const scales = most.map((scale) => Math.min(scale, 1.4 * Math.min(...most)));
    const place = (value, axis) =>
      [width, height][axis] / 2 + (value - (ranges[axis][0] + ranges[axis][1]) / 2) * scales[axis];
    points = raw.map((point) => point.map((value, axis) => Math.round(place(value, axis))));
    const gaps = points.map(([x, y], i) =>
      Math.min(...points.map(([u, v], j) => (i === j ? Infinity : Math.hypot(x - u, y - v)))),
    );
    const gap = gaps.sort((a, b) => a - b)[Math.floor(gaps.length / 10)];
    radius = Math.max(MIN_RADIUS, Math.min(radius, Math.floor(gap * 0.33)));
  }
  return { points, radius };
}

function ring(cluster, [x, y], radius, { own, chosen }) {
  const { tone, words } = judge(cluster);
  const members = conditions(cluster);
  const detailed = radius >= MEMBERS_RADIUS;
  if (isTroubled(tone)) radius = Math.max(radius, TROUBLED_RADIUS);
  const told = cluster.members.length ? `${working(cluster)}/${members.length}` : "?";
  return svg(
    "g",
    {
      class: classes("cluster", tone, own && "own", chosen && "selected", !detailed && "dot"),
      transform: `translate(${x} ${y})`,
      "data-id": cluster.id,
      "data-name": cluster.name,
    },
    svg("title", {}, `${cluster.name} at ${cluster.address}: ${words}`),
    svg("circle", { class: "halo", r: radius + (detailed ? 3 : 1.5) }),
    svg("circle", { class: "core", r: detailed ? radius * 0.56 : radius }),
    detailed &&
      members.map((condition, i) =>
        svg("path", {
          class: `member ${condition}`,
          d: sector(i, members.length, radius * (isParity(cluster, i) ? 0.8 : 0.64), radius),
        }),
      ),
    radius >= COUNT_RADIUS &&
      svg("text", { "font-size": radius * 0.31 }, cluster.state === "dead" ? "down" : told),
  );
}

/** On the side that faces away from the middle, where there are fewer links. */
function label(cluster, [x, y], radius, [width, height], { own, chosen }) {
  const { tone } = judge(cluster);
  if (radius < NAME_RADIUS && !(own || chosen || isTroubled(tone))) return null;
  const name = shortened(cluster.name, Math.max(12, Math.floor(radius * 0.48)));
  const half = Math.min(name.length * LETTER_WIDTH, width) / 2;
  x = Math.max(half, Math.min(x, width - half));
  const offset = (y < height / 2 - 1 ? -1 : 1) * (radius + 14);
  return svg("text", { class: classes("name", tone, own && "own"), x, y: y + offset }, name);
}

function sector(index, count, inner, outer) {
  const step = (2 * Math.PI) / count;
  const gap = Math.min(0.05, step / 6);
  const [from, to] = [index * step + gap, (index + 1) * step - gap];
  const at = (angle, radius) =>
    `${(radius * Math.sin(angle)).toFixed(1)} ${(-radius * Math.cos(angle)).toFixed(1)}`;
  const arc = (radius, sweep) => `A${radius} ${radius} 0 ${+(to - from > Math.PI)} ${sweep} `;
  return `M${at(from, outer)}${arc(outer, 1)}${at(to, outer)}L${at(to, inner)}${arc(inner, 0)}${at(from, inner)}Z`;
}

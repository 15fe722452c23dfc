// Places the peers of a network. The same network always gets the same places.

const ROUNDS = 120;

/** `links` are pairs of indices. Returns an [x, y] for each peer, in no particular unit. */
export function layout(count, links) {
  const around = (index) => (2 * Math.PI * index) / count - Math.PI / (count > 2 ? 2 : 1);
  const circle = Array.from({ length: count }, (_, i) => [
    Math.cos(around(i)),
    Math.sin(around(i)),
  ]);
  // Where most peers are linked, distances say little, and on a circle no link hides a peer.
  if (count < 4 || links.length > 0.3 * count * (count - 1)) return circle;
  const hops = distances(count, links);
  const points = sketch(hops, circle);
  for (let round = 0; round < ROUNDS; round++) relax(points, hops);
  return levelled(points);
}

/** Peers that no path joins count as a little further apart than any that one does. */
function distances(count, links) {
  const linked = Array.from({ length: count }, () => []);
  for (const [a, b] of links) {
    linked[a].push(b);
    linked[b].push(a);
  }
  let longest = 0;
  const rows = linked.map((_, start) => {
    const hops = Array(count).fill(-1);
    const queue = [start];
    hops[start] = 0;
    for (const peer of queue) {
      for (const other of linked[peer]) {
        if (hops[other] >= 0) continue;
        hops[other] = hops[peer] + 1;
        longest = Math.max(longest, hops[other]);
        queue.push(other);
      }
    }
    return hops;
  });
  return rows.map((hops) => hops.map((found) => (found < 0 ? longest + 1 : found)));
}

/** A start that is not folded over: each axis runs between two peers that are far apart. */
function sketch(hops, circle) {
  const best = (scores) => scores.indexOf(Math.max(...scores));
  const west = hops[best(hops[0])];
  const east = hops[best(west)];
  const north = hops[best(west.map((far, i) => Math.min(far, east[i])))];
  const south = hops[best(north.map((far, i) => far + Math.min(far, west[i], east[i])))];
  // The circle parts peers that would start on one spot.
  return circle.map(([x, y], i) => [
    (west[i] - east[i]) / 2 + x / 4,
    (north[i] - south[i]) / 2 + y / 4,
  ]);
}

/** One round of stress majorization: distances on the page come closer to those in hops. */
function relax(points, hops) {
  points.forEach((point, i) => {
    let [x, y, total] = [0, 0, 0];
    for (let j = 0; j < points.length; j++) {
      if (i === j) continue;
      const dx = point[0] - points[j][0];
      const dy = point[1] - points[j][1];
      const weight = 1 / (hops[i][j] * hops[i][j]);
      const stretch = hops[i][j] / (Math.sqrt(dx * dx + dy * dy) || 1);
      x += weight * (points[j][0] + dx * stretch);
      y += weight * (points[j][1] + dy * stretch);
      total += weight;
    }
    point[0] = x / total;
    point[1] = y / total;
  });
}

/** Turned so that its longest direction is horizontal. */
function levelled(points) {
  const mean = (of) => points.reduce((sum, point) => sum + of(point), 0) / points.length;
  const [cx, cy] = [mean(([x]) => x), mean(([, y]) => y)];
  const slant = mean(([x, y]) => 2 * (x - cx) * (y - cy));
  const stretch = mean(([x, y]) => (x - cx) ** 2 - (y - cy) ** 2);
  const angle = Math.atan2(slant, stretch) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  return points.map(([x, y]) => [x * cos + y * sin, y * cos - x * sin]);
}

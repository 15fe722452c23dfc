// The tables of this peer's members or disks, and of the peers.

import { bar } from "./capacity.js";
import { byId, classes, fill, html } from "./dom.js";
import { TONES, conditions, isParity, judge, unit } from "./health.js";
import { byName, duration, printable, size } from "./words.js";

const MEMBER_TONES = { ok: "good", rebuilding: "busy", unwritable: "warn", missing: "bad" };
const DISK_TONES = { ...MEMBER_TONES, full: "warn", removing: "busy" };
const OLD_SECONDS = 15;

const cell = (kind, ...children) => html("td", { class: kind }, children);

export function showMembers({ status, clusters: [own] }) {
  byId("pool").hidden = !status.pool;
  byId("pinned").hidden = status.pool;
  fill(byId("disks"), status.disks.map(diskRow));
  const rows = (status.pool ? [] : status.members).map(({ index, path, state }) =>
    html(
      "tr",
      {},
      cell("", `${index}`),
      cell("quiet", index < status.k ? "data" : "parity"),
      cell("long", html("code", {}, printable(path))),
      cell(`long ${MEMBER_TONES[own.members[index]]}`, printable(state)),
    ),
  );
  fill(byId("members"), rows);
}

function diskRow({ path, state, reason, used_bytes: used, free_bytes: free }) {
  return html(
    "tr",
    {},
    cell("long", html("code", {}, printable(path)), bar([["own", used]], Math.max(1, used + free))),
    cell("amount", size(used)),
    cell("amount", state === "missing" ? "–" : size(free)),
    cell(`long ${DISK_TONES[state] ?? ""}`, printable(reason ? `${state}: ${reason}` : state)),
  );
}

/** The worst come first. */
export function showPeers({ status, clusters }, selected) {
  const wanted = byId("filter").value.trim().toLowerCase();
  const matches = (...texts) => texts.some((text) => text.toLowerCase().includes(wanted));
  const roles = new Map(status.neighbors.map((name) => [name, "neighbor"]));
  for (const { name, level } of status.partners) roles.set(name, `partner at level ${level}`);
  const rows = clusters
    .map((cluster) => ({ cluster, ...judge(cluster) }))
    .filter(({ cluster, words }) => matches(cluster.name, cluster.address, words))
    .sort(
      (a, b) =>
        TONES.indexOf(a.tone) - TONES.indexOf(b.tone) || byName(a.cluster.name, b.cluster.name),
    )
    .map(({ cluster, tone, words }) => {
      const role = cluster.id === status.id ? "this peer" : roles.get(cluster.name);
      const age = cluster.age_seconds >= OLD_SECONDS && ` ${duration(cluster.age_seconds)} ago`;
      return html(
        "tr",
        { class: classes(cluster.id === selected && "selected"), "data-id": cluster.id },
        cell(
          "long",
          html("strong", {}, cluster.name),
          role && html("span", { class: "quiet" }, ` ${role}`),
          html("div", { class: "quiet" }, printable(cluster.address)),
        ),
        cell("", strip(cluster)),
        cell(tone, words, age && html("span", { class: "quiet" }, age)),
      );
    });
  const departed = status.departed
    .filter(({ name, state }) => matches(name, state))
    .map(({ name, heir, state }) =>
      html(
        "tr",
        {},
        cell("long", html("strong", {}, name)),
        cell(""),
        cell(state === "gone" ? "quiet" : "busy", `${state}; its heir is ${heir}`),
      ),
    );
  const none = html("tr", {}, html("td", { class: "quiet", colspan: 3 }, "No peer matches."));
  fill(byId("units"), clusters.some((cluster) => cluster.pool) ? "Disks" : "Members");
  fill(byId("peers"), rows, departed, !rows.length && !departed.length && none);
}

function strip(cluster) {
  const members = conditions(cluster).map((condition, i) =>
    html("i", {
      class: classes("member", condition, isParity(cluster, i) && "parity"),
      title: `${unit(cluster)} ${i}: ${condition}`,
    }),
  );
  return html("span", { class: "strip" }, members);
}

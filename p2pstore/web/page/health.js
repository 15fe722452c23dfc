// Judges a cluster from what its peer has told.

import { counted } from "./words.js";

/** From worst to best. */
export const TONES = ["bad", "warn", "unknown", "good"];

export const isTroubled = (tone) => tone === "bad" || tone === "warn";

export function conditions(cluster) {
  // Terms come from other peers, and no code has more than 256 members.
  const count = Math.min(cluster.k + cluster.r, 256);
  return cluster.members.length ? cluster.members : Array(count).fill("unknown");
}

/** What its members are called. In a pool each is a disk, with data and parity alike. */
export const unit = (cluster) => (cluster.pool ? "disk" : "member");

export const isParity = (cluster, index) => !cluster.pool && index >= cluster.k;

export const working = (cluster) => cluster.members.filter((member) => member === "ok").length;

export function judge(cluster) {
  const { state, margin, members, repairs } = cluster;
  if (state === "dead") return { tone: "bad", words: "does not answer" };
  if (state === "suspect") return { tone: "warn", words: "may have stopped" };
  if (margin === null) return { tone: "unknown", words: "alive; members not known yet" };
  const faults = ["missing", "unwritable", "rebuilding"]
    .map((fault) => [members.filter((member) => member === fault).length, fault])
    .filter(([count]) => count)
    .map((pair) => pair.join(" "));
  if (repairs) faults.push(`${counted(repairs, "row")} to repair`);
  if (margin < 0) return { tone: "bad", words: [...faults, "cannot decode alone"].join(", ") };
  if (!faults.length) return { tone: "good", words: "ok" };
  return { tone: "warn", words: `${faults.join(", ")}; can lose ${margin} more alone` };
}

import type { Standing } from "../core/generated/channel.js";

/**
 * Positive if `a` is the state to prefer: the longer chain, then the later epoch, then the one begun first in the log.
 * Members that find themselves in different states all move to the preferred one.
 */
export function compareStandings(a: Standing, b: Standing): number {
  const longer = a.links - b.links || a.height - b.height || a.notices - b.notices || a.epoch - b.epoch;
  const byTag = Buffer.compare(a.tag, b.tag);
  return longer || (byTag && (b.position - a.position || byTag));
}

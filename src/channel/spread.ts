const STEP_MS = 50;
const MAX_SPREAD_MS = 5000;

/** The longest that `spreadMs` gives. */
export function maxSpreadMs(candidates: number): number {
  return Math.min(MAX_SPREAD_MS, STEP_MS * Math.max(0, candidates - 1));
}

/** A random wait before a duty that any of several members could do, so that mostly only one does. */
export function spreadMs(candidates: number): number {
  return Math.random() * maxSpreadMs(candidates);
}

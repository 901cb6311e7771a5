// Virtual time and seeded chance. The engine waits on nothing but timers and promises, so a seed fixes a whole run.
const realImmediate = setImmediate;

export function seeded(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1);
  const next = () => {
    state = (state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(state ^ (state >>> 15), state | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  };
  const below = (limit) => Math.floor(next() * limit);
  return { next, below, chance: (share) => next() < share, pick: (list) => list[below(list.length)] };
}

export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Runs `main` with the timers, the date and `Math.random` replaced. */
export async function inVirtualTime(seed, main) {
  const real = { setTimeout, clearTimeout, setImmediate };
  const [realNow, realRandom] = [Date.now, Math.random];
  let now = Date.UTC(2030, 0, 1);
  const timers = [];
  const schedule = (run, ms = 0) => {
    const timer = { at: now + Math.ceil(ms), run, ref: () => timer, unref: () => timer };
    timers.splice(timers.findLastIndex(({ at }) => at <= timer.at) + 1, 0, timer);
    return timer;
  };
  const cancel = (timer) => timers.includes(timer) && timers.splice(timers.indexOf(timer), 1);
  Object.assign(globalThis, { setTimeout: schedule, clearTimeout: cancel, setImmediate: schedule });
  Date.now = () => now;
  Math.random = seeded(seed ^ 0x5bd1e995).next;

  let done = false;
  const result = main().finally(() => (done = true));
  result.catch(() => {});
  try {
    for (let atOnce = 0; ; atOnce++) {
      await new Promise(realImmediate);
      if (done) return await result;
      const timer = timers.shift();
      if (!timer) throw new Error("Everything waits, and no timer is set.");
      if (timer.at > now) atOnce = 0;
      if (atOnce > 100_000) throw new Error("Time stands still.");
      now = timer.at;
      timer.run();
    }
  } finally {
    Object.assign(globalThis, real);
    [Date.now, Math.random] = [realNow, realRandom];
  }
}

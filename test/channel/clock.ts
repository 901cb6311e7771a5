import { onTestFinished } from "vitest";

/** Puts this process's clock forward until the test ends. Timers keep their pace. */
export function skipAhead(seconds) {
  const { now } = Date;
  Date.now = () => now() + seconds * 1000;
  // These run in reverse order, so the first skip's restores the real clock.
  onTestFinished(() => {
    Date.now = now;
  });
}

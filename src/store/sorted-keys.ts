const MAX_RUN = 512;

/** The first index for which `reached` holds, given that it holds for every later one too. */
function firstIndex(length: number, reached: (index: number) => boolean): number {
  let low = 0;
  let high = length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (reached(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** An ordered set of strings, kept in short runs so that a change moves one run's keys rather than all of them. */
export class SortedKeys {
  /** In order, and none is empty. */
  readonly #runs: string[][] = [];

  /** The key must be absent. */
  add(key: string): void {
    const [at, index] = this.#locate(key);
    const run = this.#runs[at];
    if (!run) {
      this.#runs.push([key]);
      return;
    }
    run.splice(index, 0, key);
    if (run.length > MAX_RUN) this.#runs.splice(at + 1, 0, run.splice(MAX_RUN / 2));
  }

  /** The key must be present. */
  delete(key: string): void {
    const [at, index] = this.#locate(key);
    const run = this.#runs[at] as string[];
    run.splice(index, 1);
    if (run.length === 0) this.#runs.splice(at, 1);
  }

  /** Up to `limit` keys that are at least `from` and less than `to`, taken from the far end if `reverse`. */
  range(from: string, to: string, limit: number, reverse: boolean): string[] {
    const found: string[] = [];
    const step = reverse ? -1 : 1;
    let [at, index] = this.#locate(reverse ? to : from);
    if (reverse) index--;
    for (let run = this.#runs[at]; run; run = this.#runs[at]) {
      for (; index >= 0 && index < run.length; index += step) {
        const key = run[index] as string;
        if (found.length >= limit || key < from || key >= to) return found;
        found.push(key);
      }
      at += step;
      index = reverse ? (this.#runs[at]?.length ?? 0) - 1 : 0;
    }
    return found;
  }

  /** Where the key is or would go. Past the greatest key, that is the end of the last run. */
  #locate(key: string): [run: number, index: number] {
    const runs = this.#runs;
    const at = firstIndex(runs.length - 1, (each) => (runs[each]?.at(-1) as string) >= key);
    const run = runs[at] ?? [];
    return [at, firstIndex(run.length, (each) => (run[each] as string) >= key)];
  }
}

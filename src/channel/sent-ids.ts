// The ids of this member's messages that are in the log, so that a repeat is not sent again.
import { utf8, view } from "../core/bytes.js";
import { encode, parseStored } from "../core/codec.js";
import type { Batch } from "../core/generated/channel.js";
import { SentIds as IdList } from "../core/generated/stored.js";
import { MAX_REMEMBERED_IDS } from "../core/limits.js";
import { completes, idPrefix } from "./batch.js";
import { ordinal, type Rows } from "./rows.js";

const GENERATED_ID = /^([0-9a-f]{24}-)(0|[1-9]\d{0,15})$/;
/** Generated ids are remembered as one count for each run of the agent. */
const MAX_STREAMS = 1000;

/** The ids that callers chose, and the numbered lists that they are stored in. */
interface Chosen {
  readonly ids: Set<string>;
  readonly lists: Map<number, string[]>;
  first: number;
  next: number;
}

export class SentIds {
  /** Read from the store when first needed. */
  #chosen: Chosen | undefined;
  #latest: { prefix: string; count: number } | undefined;

  constructor(private readonly rows: Rows) {
    // Streams begin with their time, so the oldest sort first.
    for (const name of rows.names("stream/").slice(0, -MAX_STREAMS)) rows.set(`stream/${name}`, undefined);
  }

  #load(): Chosen {
    if (this.#chosen) return this.#chosen;
    const stored = this.rows.scan("ids/");
    const lists = new Map(stored.map(([name, value]) => [Number.parseInt(name, 16), parseStored(IdList, value).ids]));
    const first = Number.parseInt(stored[0]?.[0] ?? "0", 16);
    this.#chosen = { ids: new Set([...lists.values()].flat()), lists, first, next: first + lists.size };
    return this.#chosen;
  }

  has(id: string): boolean {
    if (this.#load().ids.has(id)) return true;
    const [, prefix, number] = GENERATED_ID.exec(id) ?? [];
    if (prefix === this.#latest?.prefix) return Number(number) < (this.#latest?.count ?? 0);
    const sent = prefix === undefined ? undefined : this.rows.get(`stream/${prefix}`);
    return sent !== undefined && Number(number) < Number(view(sent).toString());
  }

  /** Notes an accepted batch of this member's. */
  add(batch: Pick<Batch, "stream" | "first" | "items" | "part">): void {
    if (!completes(batch)) return;
    const latest = { prefix: idPrefix(batch.stream), count: batch.first + batch.items.length };
    this.#latest = latest;
    this.rows.keep(`stream/${latest.prefix}`, () => utf8(String(latest.count)));
    const ids = batch.items.filter(({ id }) => id !== "").map(({ id }) => id);
    if (ids.length === 0) return;

    const chosen = this.#load();
    for (const id of ids) chosen.ids.add(id);
    this.rows.set(`ids/${ordinal(chosen.next)}`, encode(IdList, { ids }));
    chosen.lists.set(chosen.next++, ids);
    for (let oldest = chosen.lists.get(chosen.first); oldest; oldest = chosen.lists.get(chosen.first)) {
      if (chosen.ids.size - oldest.length < MAX_REMEMBERED_IDS) break;
      for (const id of oldest) chosen.ids.delete(id);
      this.rows.set(`ids/${ordinal(chosen.first)}`, undefined);
      chosen.lists.delete(chosen.first++);
    }
  }
}

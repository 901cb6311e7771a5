import { nextTurn } from "../../core/async.js";
import type { Write } from "../../store/store.js";
import type { HistoryEntry, Params } from "./requests.js";
import { decodeItem, encodeItem, lastNumber, numberedKey, type Shelf } from "./shelf.js";

const ENTRY = "entry/";

const folded = (text: string): string => text.normalize("NFKC").toLowerCase();

/** The latest messages, for threads and search. The oldest make room for new ones. */
export class History {
  readonly #shelf: Shelf;
  readonly #capacity: number;

  constructor(shelf: Shelf, capacity: number) {
    this.#shelf = shelf;
    this.#capacity = capacity;
  }

  async remember(entries: HistoryEntry[]): Promise<void> {
    if (entries.length === 0) return;
    const store = await this.#shelf.open();
    let last = lastNumber(store, ENTRY);
    const writes: Write[] = [];
    for (const entry of entries) {
      writes.push([numberedKey(ENTRY, ++last), encodeItem(entry)]);
      if (last > this.#capacity) writes.push([numberedKey(ENTRY, last - this.#capacity), undefined]);
    }
    store.write(writes);
  }

  /** The latest entries that meet every condition, oldest first. */
  async recall({ channelId, id, thread, words = [], limit }: Params<"recall">): Promise<HistoryEntry[]> {
    if (!this.#shelf.exists) return [];
    const store = await this.#shelf.open();
    const needles = words.map(folded);
    const matches = (entry: HistoryEntry): boolean => {
      if ((channelId ?? entry.channelId) !== entry.channelId || (id ?? entry.id) !== entry.id) return false;
      if ((thread ?? entry.thread) !== entry.thread) return false;
      const text = needles.length > 0 ? folded(`${entry.from.name} ${entry.text}`) : "";
      return needles.every((needle) => text.includes(needle));
    };
    // A message that came again after a crash is stored twice, and shown once.
    const found = new Map<string, HistoryEntry>();
    for (let at = lastNumber(store, ENTRY); at > 0 && found.size < limit; at--) {
      const bytes = store.get(numberedKey(ENTRY, at));
      if (!bytes) break;
      const entry = decodeItem<HistoryEntry>(bytes);
      if (matches(entry)) found.set(`${entry.channelId}:${entry.from.id}:${entry.id}`, entry);
      if (at % 256 === 0) await nextTurn();
    }
    return [...found.values()].reverse();
  }

  close(): Promise<void> {
    return this.#shelf.close();
  }
}

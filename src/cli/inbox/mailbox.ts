// What the inbox's tools do, apart from MCP.
import { randomUUID } from "node:crypto";
import { abortable, type Deferred, deferred } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import { History } from "../local/history.js";
import type { HomeClient } from "../local/home-client.js";
import type { GapEvent, MessageRecord } from "../local/protocol.js";
import type { HistoryEntry, Params } from "../local/requests.js";
import { Shelf } from "../local/shelf.js";
import { describeFile, textOf } from "../messages/display.js";
import { acknowledge } from "../messages/reading.js";
import { savePayload } from "../messages/saving.js";

/** A model's context is small, and a sender must not be able to fill it. */
const MAX_TEXT_LENGTH = 16_000;
const MAX_RESULT_LENGTH = 64_000;
const MAX_ID_LENGTH = 256;
/** Without `--keep-history`, threads are read from this many recent messages, in memory. */
const RECENT_ENTRIES = 1000;

interface Delivery {
  entries: HistoryEntry[];
  gaps: GapEvent[];
  /** Must be called once: the messages count as read only if they were `delivered`. */
  settle(delivered: boolean): Promise<void>;
}

export class Mailbox {
  readonly home: HomeClient;
  readonly #history: Pick<History, "remember" | "recall">;
  readonly #save: string | undefined;
  /** The read that is under way. Once it has its result, the next may queue behind it. */
  #reading: { answered: boolean; settled: Deferred<void> } | undefined;

  constructor(home: HomeClient, options: { keepHistory?: boolean; save?: string }) {
    this.home = home;
    this.#save = options.save;
    this.#history = options.keepHistory
      ? {
          remember: async (entries) => void (await home.call("remember", { entries })),
          recall: async (query) => (await home.call("recall", query)).entries,
        }
      : new History(new Shelf(), RECENT_ENTRIES);
  }

  async send(wanted: string, text: string, replyTo: string | undefined, signal: AbortSignal): Promise<HistoryEntry> {
    const { name: channel, id: channelId } = await this.home.channel(wanted, signal);
    const id = randomUUID();
    const thread = replyTo === undefined ? id : await this.#threadOf(channelId, replyTo);
    const headers: Record<string, string> = replyTo === undefined ? {} : { "reply-to": replyTo, thread };
    await this.home.call("send", { channel: channelId, messages: [{ id, text, headers }] }, signal);
    const self = await this.home.open();
    const from = { name: self.name, id: self.id, verified: true };
    const entry = { channel, channelId, id, from, sentAt: new Date().toJSON(), thread, replyTo, ...shortened(text) };
    await this.#history.remember([entry]);
    return entry;
  }

  /** Unread messages, else the next within the timeout. */
  async take(request: Params<"receive">, signal: AbortSignal): Promise<Delivery> {
    while (this.#reading) {
      if (!this.#reading.answered) {
        throw new ConclaveError("overloaded", "Another call is already reading messages. Wait for its result.");
      }
      await abortable(this.#reading.settled.promise, signal);
    }
    const reading = { answered: false, settled: deferred() };
    this.#reading = reading;
    const taken: MessageRecord[] = [];
    const settle = async (delivered: boolean): Promise<void> => {
      await acknowledge(this.home, delivered ? taken : [], true);
      this.#reading = undefined;
      reading.settled.resolve();
    };

    try {
      // Catches up with the relay, so that "no messages" is true.
      await this.home.call("channels", {}, signal);
      const { messages, gaps } = await this.home.call("receive", request, signal);
      const entries: HistoryEntry[] = [];
      let length = 0;
      for (const message of messages) {
        if (length > MAX_RESULT_LENGTH) break;
        const entry = this.#entryOf(message);
        length += entry.text.length;
        entries.push(entry);
        taken.push(message);
      }
      await this.#history.remember(entries);
      reading.answered = true;
      return { entries, gaps, settle };
    } catch (error) {
      reading.answered = true;
      await settle(false);
      throw error;
    }
  }

  async thread(wanted: string, id: string, limit: number, signal: AbortSignal): Promise<HistoryEntry[]> {
    const channelId = (await this.home.channel(wanted, signal)).id;
    return latest(await this.#history.recall({ channelId, thread: await this.#threadOf(channelId, id), limit }));
  }

  async search(wanted: string | undefined, query: string, limit: number, signal: AbortSignal): Promise<HistoryEntry[]> {
    const channelId = wanted === undefined ? undefined : (await this.home.channel(wanted, signal)).id;
    return latest(await this.#history.recall({ channelId, words: query.split(/\s+/).filter(Boolean), limit }));
  }

  async #threadOf(channelId: string, id: string): Promise<string> {
    return (await this.#history.recall({ channelId, id, limit: 1 }))[0]?.thread ?? id;
  }

  #entryOf(message: MessageRecord): HistoryEntry {
    const { channel, channelId, id, from, sentAt, headers } = message;
    const replyTo = headers["reply-to"]?.slice(0, MAX_ID_LENGTH);
    const text = textOf(message);
    const whole = text !== undefined && text.length <= MAX_TEXT_LENGTH;
    const savedAs = whole || this.#save === undefined ? undefined : savePayload(this.#save, message);
    return {
      channel,
      channelId,
      id,
      from: { name: from.name, id: from.id, verified: from.verified },
      sentAt,
      thread: headers.thread?.slice(0, MAX_ID_LENGTH) ?? replyTo ?? id,
      replyTo,
      ...shortened(text ?? describeFile(message, savedAs), savedAs),
    };
  }
}

function shortened(text: string, savedAs?: string): Pick<HistoryEntry, "text" | "omitted"> {
  if (text.length <= MAX_TEXT_LENGTH) return { text };
  const omitted = `${text.length - MAX_TEXT_LENGTH} more characters${savedAs ? `; the whole is in ${savedAs}` : ""}`;
  return { text: text.slice(0, MAX_TEXT_LENGTH).replace(/\p{Cs}$/u, ""), omitted };
}

/** As many of the last entries as fit one result. */
function latest(entries: HistoryEntry[]): HistoryEntry[] {
  let first = entries.length;
  for (let length = 0; first > 0 && length <= MAX_RESULT_LENGTH; first--)
    length += entries[first - 1]?.text.length ?? 0;
  return entries.slice(first);
}

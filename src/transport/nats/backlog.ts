import { randomUUID } from "node:crypto";
import { createInbox, type Msg } from "@nats-io/transport-node";
import { deferred, ignore, onAbort } from "../../core/async.js";
import { copy } from "../../core/bytes.js";
import type { LogRecord } from "../log.js";
import { totalWeight, weightOf } from "../records.js";
import { call } from "./api.js";
import { recordSubject } from "./provision.js";
import type { Stream } from "./stream.js";

/** A batch is lost if its link is cut, so batches start small and double: even a flapping link makes progress. */
const FIRST_BATCH_BYTES = 32 * 1024;
const BATCH_BYTES = 2 * 1024 * 1024;
const BATCH_RECORDS = 1024;
/** Up to this many records, asking for each is quicker than making a consumer. */
const SINGLE_READS = 16;
/** The server removes the consumer of a reader that died or paused for this long. */
const CONSUMER_IDLE_SECONDS = 30;
const PULL_SILENCE_MS = 3000;
/** Batches to read singly after a consumer was refused or lost. */
const BATCHES_BETWEEN_TRIES = 8;

/**
 * Reads a topic's stored records in batches. A long backlog is pulled through a short-lived consumer. That only saves
 * round trips: whenever it fails or runs dry, the stream's leader is asked record by record.
 */
export class Backlog {
  readonly #stream: Stream;
  readonly #topic: string;
  #consumer: { name: string; delivered: number; position: number } | undefined;
  #batchesUntilConsumer = 1;
  #wantedBytes = FIRST_BATCH_BYTES;
  #wantedRecords = 1;

  constructor(stream: Stream, topic: string) {
    this.#stream = stream;
    this.#topic = topic;
  }

  /** The next records after a position, or none if there are none. It need not look beyond `end`. */
  async next(after: number, end: number): Promise<LogRecord[]> {
    const records = await this.#fetch(after, end);
    this.#wantedBytes = Math.min(BATCH_BYTES, 2 * this.#wantedBytes);
    this.#wantedRecords = Math.min(
      BATCH_RECORDS,
      Math.ceil((this.#wantedBytes * records.length) / totalWeight(records.map(({ data }) => data))) || 1,
    );
    return records;
  }

  async #fetch(after: number, end: number): Promise<LogRecord[]> {
    if (this.#consumer?.position !== after) this.close();
    if (!this.#consumer && this.#batchesUntilConsumer-- <= 0) await this.#createConsumer(after);
    const records = this.#consumer ? await this.#stream.reads.take(() => this.#pull()) : [];
    if (records.length > 0) return records;
    this.close();
    let position = after;
    let weight = 0;
    while (position < end && records.length < SINGLE_READS && weight < this.#wantedBytes) {
      const record = await this.#stream.next(this.#topic, position);
      if (!record) break;
      records.push(record);
      position = record.position;
      weight += weightOf(record.data);
    }
    return records;
  }

  close(): void {
    if (!this.#consumer) return;
    const { link, settings } = this.#stream;
    call(link, `CONSUMER.DELETE.${settings.name}.${this.#consumer.name}`).catch(ignore);
    this.#consumer = undefined;
  }

  async #createConsumer(after: number): Promise<void> {
    const { link, settings } = this.#stream;
    const name = randomUUID();
    const subject = recordSubject(settings, this.#topic);
    this.#batchesUntilConsumer = BATCHES_BETWEEN_TRIES;
    this.#consumer = { name, delivered: 0, position: after };
    const answer = await call(link, `CONSUMER.CREATE.${settings.name}.${name}.${subject}`, {
      stream_name: settings.name,
      config: {
        name,
        filter_subject: subject,
        deliver_policy: "by_start_sequence",
        opt_start_seq: after + 1,
        ack_policy: "none",
        inactive_threshold: CONSUMER_IDLE_SECONDS * 1e9,
        mem_storage: true,
        num_replicas: 1,
      },
    }).catch(ignore);
    if (!answer || (answer as { error?: unknown }).error) this.close();
  }

  /** What the consumer delivers without a hole. */
  async #pull(): Promise<LogRecord[]> {
    const { link, settings } = this.#stream;
    const consumer = this.#consumer;
    const records: LogRecord[] = [];
    if (!consumer) return records;
    const done = deferred();
    const finish = (): void => done.resolve();
    const silence = setTimeout(finish, PULL_SILENCE_MS);
    const take = (message: Msg): void => {
      const delivery = deliveryOf(message);
      if (delivery?.count === consumer.delivered + 1 && delivery.position > consumer.position) {
        consumer.delivered = delivery.count;
        consumer.position = delivery.position;
        records.push({ position: delivery.position, data: copy(message.data) });
        silence.refresh();
        if (delivery.pending > 0 && records.length < this.#wantedRecords) return;
      }
      finish();
    };
    const inbox = createInbox();
    const stops = [link.subscribe(inbox, take, finish), onAbort(link.signal, finish)];
    const request = JSON.stringify({ batch: this.#wantedRecords, max_bytes: BATCH_BYTES, no_wait: true });
    link.publish(`$JS.API.CONSUMER.MSG.NEXT.${settings.name}.${consumer.name}`, request, inbox);
    await done.promise;
    clearTimeout(silence);
    for (const stop of stops) stop();
    return records;
  }
}

/** Reads a delivery's reply subject, whose longer form has a domain and an account too. A status message has none. */
function deliveryOf({ reply }: Msg): { position: number; count: number; pending: number } | undefined {
  if (!reply) return undefined;
  const words = reply.split(".");
  const at = words.length === 9 ? 5 : 7;
  return { position: Number(words[at]), count: Number(words[at + 1]), pending: Number(words[at + 3]) };
}

import type { ApiError, PubAck, StreamInfo } from "@nats-io/jetstream";
import { ignore, sleep } from "../../core/async.js";
import { ConclaveError, hasCode } from "../../core/errors.js";
import { MAX_RECORD_BYTES } from "../../core/limits.js";
import type { LogRecord } from "../log.js";
import { API_ERROR, call, parseAnswer, passing, reasonOf } from "./api.js";
import { Feeds } from "./feeds.js";
import { type Link, NOBODY_ANSWERS } from "./link.js";
import { liveSubject, provision, recordSubject, republishes } from "./provision.js";
import type { StreamSettings } from "./settings.js";
import { Turns } from "./turns.js";

const WATCH_INTERVAL_MS = 5000;
/** Each answer may hold a full record, and NATS drops a client that has 64 MiB waiting. */
const MAX_CONCURRENT_READS = 16;
/** Room for the headers that the server adds when it republishes a record. */
const HEADER_BYTES = 512;

type Selector = { seq: number } | { last_by_subj: string } | { seq: number; next_by_subj: string };

/** The stream as one link sees it. Questions go to its leader, never to a replica that may lag. */
export class Stream {
  readonly link: Link;
  readonly settings: StreamSettings;
  readonly feeds: Feeds;
  readonly reads = new Turns(MAX_CONCURRENT_READS);
  #info: StreamInfo;
  #refreshing: Promise<StreamInfo> | undefined;

  constructor(link: Link, settings: StreamSettings, info: StreamInfo) {
    this.link = link;
    this.settings = settings;
    this.feeds = new Feeds(link, settings);
    this.#info = info;
    this.#watch().catch(ignore);
  }

  get maxRecordBytes(): number {
    const { max_msg_size: limit } = this.#info.config;
    return Math.min(MAX_RECORD_BYTES, this.link.server.max_payload - HEADER_BYTES, limit > 0 ? limit : Infinity);
  }

  /** Resolves once the record is stored. */
  async append(topic: string, record: Uint8Array): Promise<void> {
    if (record.length > this.maxRecordBytes) throw tooLarge();
    const reply = await this.link.request(recordSubject(this.settings, topic), record).catch((error: unknown) => {
      if (error === NOBODY_ANSWERS) this.refresh().catch(ignore);
      throw error;
    });
    const answer = parseAnswer<PubAck>(reply);
    // The next try must be cut to the stream's new limit.
    if (answer.error?.err_code === API_ERROR.messageTooLarge) await this.inspect();
    if (answer.error) throw appendError(answer.error);
    if (!answer.seq) throw NOBODY_ANSWERS;
    this.feeds.mention(topic, answer.seq);
    if (!republishes(this.settings, this.#info.config)) {
      this.link.publish(liveSubject(this.settings, topic), String(answer.seq));
    }
  }

  /** When the server stored the topic's last record. */
  async lastTime(topic: string): Promise<number | undefined> {
    const selector = { last_by_subj: recordSubject(this.settings, topic) };
    const answer = await call<{ message: { time: string } }>(
      this.link,
      `STREAM.MSG.GET.${this.settings.name}`,
      selector,
    );
    return answer.error ? undefined : Date.parse(answer.message.time) || undefined;
  }

  last(topic: string): Promise<LogRecord | undefined> {
    return this.#get(topic, { last_by_subj: recordSubject(this.settings, topic) });
  }

  next(topic: string, after: number): Promise<LogRecord | undefined> {
    return this.#get(topic, { seq: after + 1, next_by_subj: recordSubject(this.settings, topic) });
  }

  at(topic: string, position: number): Promise<LogRecord | undefined> {
    return this.#get(topic, { seq: position });
  }

  /** The stream's state, as of no earlier than this call. */
  async inspect(): Promise<StreamInfo> {
    await this.#refreshing?.catch(ignore);
    return this.refresh();
  }

  /** Looks at the stream again, creating it if it has gone, and tells readers if it is not what it was. */
  refresh(): Promise<StreamInfo> {
    this.#refreshing ??= provision(this.link, this.settings)
      .then(
        (info) => {
          const { created, cluster, state } = this.#info;
          this.#info = info;
          const moved = info.created !== created || info.cluster?.leader !== cluster?.leader;
          if (moved || info.state.last_seq < state.last_seq) this.feeds.doubt();
          return info;
        },
        (error: unknown) => {
          // The next link meets the same problem, and reports it.
          if (!hasCode(error, "unavailable")) this.link.end();
          throw error;
        },
      )
      .finally(() => {
        this.#refreshing = undefined;
      });
    return this.#refreshing;
  }

  async #get(topic: string, selector: Selector): Promise<LogRecord | undefined> {
    // Server 2.9.10 lists a new stream before it has a store, and crashes if it is asked for a record then.
    if (isUnused(this.#info) && isUnused(await this.inspect())) return undefined;
    type Found = { message: { subject: string; seq: number; data?: string } };
    const answer = await this.reads.take(() =>
      call<Found>(this.link, `STREAM.MSG.GET.${this.settings.name}`, selector),
    );
    if (answer.error?.err_code === API_ERROR.noMessage) return undefined;
    if (answer.error?.err_code === API_ERROR.noStream) await this.refresh();
    if (answer.error) throw passing(answer.error);
    const { subject, seq, data = "" } = answer.message;
    if (subject !== recordSubject(this.settings, topic)) return undefined;
    return { position: seq, data: Buffer.from(data, "base64") };
  }

  /** One question for all topics, so that idle ones cost next to nothing. */
  async #watch(): Promise<void> {
    for (;;) {
      await sleep(WATCH_INTERVAL_MS, this.link.signal);
      if (this.feeds.isEmpty) continue;
      const info = await this.refresh().catch(ignore);
      if (info) this.feeds.tick(info.state.last_seq);
    }
  }
}

/** Whether the stream has never held a record. During an election the answer may be a lagging replica's. */
function isUnused({ state, cluster }: StreamInfo): boolean {
  return state.last_seq === 0 && (!cluster || Boolean(cluster.leader));
}

function tooLarge(): ConclaveError {
  return new ConclaveError("too_large", "A record exceeds the limit that NATS now has. Send the message again.");
}

function appendError(error: ApiError): ConclaveError {
  const code = error.err_code;
  if (code === API_ERROR.messageTooLarge) return tooLarge();
  if (code === API_ERROR.sealed) {
    return new ConclaveError("not_permitted", "The JetStream stream is sealed. Use another stream.");
  }
  const full =
    code === API_ERROR.accountFull ||
    code === API_ERROR.serverFull ||
    (code === API_ERROR.storeFailed && /maximum|no space/.test(error.description));
  if (!full) return passing(error);
  const advice = "Wait for old records to expire, or raise its limit.";
  return new ConclaveError("overloaded", `The JetStream stream is full (${reasonOf(error)}). ${advice}`);
}

import type { Msg } from "@nats-io/transport-node";
import { copy } from "../../core/bytes.js";
import type { ConclaveError } from "../../core/errors.js";
import type { LogRecord } from "../log.js";
import type { Link } from "./link.js";
import { liveSubject } from "./provision.js";
import type { StreamSettings } from "./settings.js";

/** Bounds the checks that one connection makes of quiet topics, however many a relay follows. */
const MAX_TOPICS_PER_TICK = 3000;

/** Hears what happens to one topic. NATS delivers these at most once, so they are never the only source. */
export interface Follower {
  /** A new record, and the position of the one before it, or 0. */
  take(record: LogRecord, previous: number): void;
  /** The topic has a record at this position. */
  mention(position: number): void;
  /** The stream was replaced or changed its leader. */
  doubt(): void;
  /** Called every few seconds, or less often among very many topics, with the last position of the whole stream. */
  tick(streamEnd: number): void;
  refuse(error: ConclaveError): void;
}

/** One plain subscription for each followed topic, shared by its readers. JetStream keeps no state for it. */
export class Feeds {
  readonly #link: Link;
  readonly #settings: StreamSettings;
  readonly #topics = new Map<string, { followers: Set<Follower>; unsubscribe(): void }>();
  #rotation = this.#topics.values();

  constructor(link: Link, settings: StreamSettings) {
    this.#link = link;
    this.#settings = settings;
  }

  get isEmpty(): boolean {
    return this.#topics.size === 0;
  }

  add(topic: string, follower: Follower): void {
    const feed = this.#topics.get(topic);
    if (feed) {
      feed.followers.add(follower);
      return;
    }
    const followers = new Set([follower]);
    const unsubscribe = this.#link.subscribe(
      liveSubject(this.#settings, topic),
      (message) => announce(message, followers),
      (error) => {
        this.#topics.delete(topic);
        for (const each of followers) each.refuse(error);
      },
    );
    this.#topics.set(topic, { followers, unsubscribe });
  }

  remove(topic: string, follower: Follower): void {
    const feed = this.#topics.get(topic);
    if (!feed?.followers.delete(follower) || feed.followers.size > 0) return;
    feed.unsubscribe();
    this.#topics.delete(topic);
  }

  mention(topic: string, position: number): void {
    for (const follower of this.#topics.get(topic)?.followers ?? []) follower.mention(position);
  }

  doubt(): void {
    for (const { followers } of this.#topics.values()) for (const follower of followers) follower.doubt();
  }

  tick(streamEnd: number): void {
    for (let count = 0; count < MAX_TOPICS_PER_TICK; count++) {
      const { value: feed } = this.#rotation.next();
      if (!feed) {
        this.#rotation = this.#topics.values();
        return;
      }
      for (const follower of feed.followers) follower.tick(streamEnd);
    }
  }
}

/** The server republishes a whole record with headers. Where it does not, the appender sends the bare position. */
function announce(message: Msg, followers: Set<Follower>): void {
  const { headers, data } = message;
  const position = Number(headers ? headers.get("Nats-Sequence") : message.string());
  if (!Number.isSafeInteger(position) || position <= 0) return;
  if (!headers || headers.has("Nats-Msg-Size")) {
    for (const follower of followers) follower.mention(position);
    return;
  }
  // The library's bytes are a view of a whole network read.
  const record = { position, data: copy(data) };
  const previous = Number(headers.get("Nats-Last-Sequence"));
  for (const follower of followers) follower.take(record, previous);
}

// A log that can lose its past, and links to it that delay, drop and repeat.
import { abortable, Condition } from "../../../dist/core/async.js";
import { Emitter } from "../../../dist/core/events.js";
import { recordHash } from "../../../dist/transport/log.js";
import { pause } from "./clock.mjs";

export class Relay {
  records = [];
  last = 0;
  expiredThrough = 0;
  changed = new Condition();
  /** Rises when the log loses records, which makes each reader check its place. */
  era = 0;

  append(topic, data) {
    this.records.push({ topic, data, position: ++this.last });
    this.changed.notify();
  }

  of(topic) {
    return this.records.filter((record) => record.topic === topic);
  }

  #lose(keep) {
    this.records = this.records.filter(keep);
    this.era++;
    this.changed.notify();
  }

  expire() {
    this.expiredThrough = this.last;
    this.#lose(() => false);
  }

  rewind(position) {
    this.last = position;
    this.expiredThrough = Math.min(this.expiredThrough, position);
    this.#lose((record) => record.position <= position);
  }

  check(topic, cursor) {
    const records = this.of(topic);
    const same = records.find(({ position }) => position === cursor.position);
    if (same && Buffer.compare(recordHash(same.data), cursor.hash) === 0) return undefined;
    const older = records.some(({ position }) => position <= cursor.position);
    return !older && cursor.position <= this.expiredThrough ? "expired" : "rewound";
  }
}

export class Link extends Emitter {
  address = "memory:";
  status = "connected";
  /** Small, so that large messages come in parts. */
  maxRecordBytes = 64 * 1024;
  #downUntil = 0;
  #appends = Promise.resolve();

  /** `world` gives chance, says whether faults are on, and is shown each record that leaves. */
  constructor(relay, world) {
    super();
    Object.assign(this, { relay, world });
  }

  cut(ms) {
    this.#downUntil = Date.now() + ms;
  }

  #fault(share) {
    return this.world.faulty && this.world.random.chance(share);
  }

  async #travel() {
    await pause(1 + this.world.random.below(this.#fault(0.05) ? 400 : 8));
    while (Date.now() < this.#downUntil) await pause(this.#downUntil - Date.now());
  }

  /** A dead process hears nothing more, but what it had sent may still land. */
  async #answer() {
    await this.#travel();
    if (this.status === "closed") await new Promise(() => {});
  }

  append(topic, records, signal) {
    if (this.status === "closed") return abortable(new Promise(() => {}), signal);
    for (const data of records) this.world.left(data);
    const land = () => {
      for (const data of records) this.relay.append(topic, data);
    };
    const retry = () => pause(this.world.random.below(300)).then(land);
    const stored = this.#appends.then(async () => {
      await this.#travel();
      // Lost and sent again, behind later ones; stored with its answer lost, and so stored twice; or just stored.
      if (this.#fault(0.04)) return { retried: this.status === "closed" ? undefined : retry() };
      land();
      return { retried: this.#fault(0.06) ? retry() : undefined };
    });
    this.#appends = stored;
    return abortable(
      stored.then(({ retried }) => retried).then(() => this.#answer()),
      signal,
    );
  }

  head(topic, signal) {
    const ask = async () => {
      await this.#travel();
      const position = this.relay.of(topic).at(-1)?.position ?? 0;
      await this.#answer();
      return position;
    };
    return abortable(ask(), signal);
  }

  async *read(topic, after, signal) {
    const { relay } = this;
    let cursor = after;
    try {
      for (let era = -1; ; ) {
        await abortable(this.#answer(), signal);
        const broke = era !== relay.era && cursor && relay.check(topic, cursor);
        era = relay.era;
        if (broke === "rewound") cursor = undefined;
        if (broke) yield { kind: broke };
        if (era !== relay.era) continue;
        const waiting = relay.of(topic).filter(({ position }) => position > (cursor?.position ?? 0));
        const records = waiting.slice(0, 1 + this.world.random.below(12));
        if (records.length > 0) {
          cursor = { position: records.at(-1).position, hash: recordHash(records.at(-1).data) };
          yield { kind: "records", records };
          continue;
        }
        const seen = relay.last;
        while (era === relay.era && !((relay.of(topic).at(-1)?.position ?? 0) > seen)) await relay.changed.wait(signal);
      }
    } catch (error) {
      if (!signal.aborted) throw error;
    }
  }

  async close() {
    this.status = "closed";
  }
}

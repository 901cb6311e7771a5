// The channels in which an agent's seat has ended. Each is kept until its messages are handled, and then erased.
import { nextTurn } from "../core/async.js";
import { EMPTY } from "../core/bytes.js";
import { encode } from "../core/codec.js";
import { asConclaveError, ConclaveError } from "../core/errors.js";
import { StoredEnding } from "../core/generated/stored.js";
import { EndedChannel } from "./ended-channel.js";
import type { Engine } from "./engine.js";
import type { Host } from "./host.js";
import type { Inbox } from "./inbox.js";
import type { Reader } from "./reader.js";
import { foldersOf, rowsOf } from "./rows.js";
import type { Channel, Ending } from "./types.js";

/** Past this many the oldest is erased, unless it has unread messages on a disk. */
const MAX_ENDED = 100;

interface Remains {
  readonly channel: Channel;
  readonly inbox: Inbox;
  readonly reader: Reader;
  /** Whether the store lists it as ended, rather than as trash. */
  readonly kept: boolean;
}

export class EndedSet {
  /** By the name of their folder in the store, oldest first. */
  readonly #ended = new Map<string, Remains>();
  readonly #erasing = new Set<Promise<void>>();

  constructor(private readonly host: Host) {}

  /** Finishes the erasing that a crash interrupted. */
  async sweep(): Promise<void> {
    for (const folder of foldersOf(this.host.store, "trash/")) await this.#erase(folder);
  }

  load(): void {
    const { host } = this;
    for (const folder of foldersOf(host.store, "ended/")) {
      this.#hold(folder, { ...EndedChannel.load(host, rowsOf(host.store, folder), `ended/${folder}`), kept: true });
    }
  }

  /** Those that have unread messages. */
  list(): Channel[] {
    return [...this.#ended.values()].filter(({ inbox }) => inbox.waiting > 0).map(({ channel }) => channel);
  }

  /** Takes over a channel, within the step that ends its seat. */
  adopt(folder: string, { context, parts: { inbox }, reader }: Engine, channel: Channel, reason: Ending): void {
    const { rows, progress } = context.state;
    const kept = this.host.store.persistent && !inbox.allHandled;
    const { epoch, fingerprint } = channel;
    if (kept)
      rows.setGlobal(`ended/${folder}`, encode(StoredEnding, { reason, epoch, fingerprint, gap: progress.gap }));
    else rows.setGlobal(`trash/${folder}`, EMPTY);
    context.later(() => this.#hold(folder, { channel, inbox, reader, kept }));
  }

  #hold(folder: string, remains: Remains): void {
    const { inbox, reader, kept } = remains;
    this.#ended.set(folder, remains);
    reader.onDrained = () => this.#disposeSoon(folder);
    // On a disk, a message that was given out but is not handled yet must come again after a crash.
    if (kept ? inbox.allHandled : inbox.waiting === 0) this.#disposeSoon(folder);
    const [oldest] = this.#ended.size > MAX_ENDED ? [...this.#ended].filter(([, each]) => !this.#stays(each)) : [];
    if (oldest) this.#disposeSoon(oldest[0]);
  }

  #stays({ kept, inbox }: Remains): boolean {
    return kept && (inbox.waiting > 0 || inbox.keepsGiven);
  }

  #disposeSoon(folder: string): void {
    const erasing: Promise<void> = nextTurn()
      .then(() => this.#dispose(folder))
      .then(() => void this.#erasing.delete(erasing));
    this.#erasing.add(erasing);
  }

  async #dispose(folder: string): Promise<void> {
    const { host } = this;
    const remains = this.#ended.get(folder);
    if (!remains) return;
    this.#ended.delete(folder);
    const { channel, inbox, kept } = remains;
    if (inbox.waiting > 0 && channel.ended !== "left") {
      const advice = "Read messages() to its end, or give the agent a dataDir.";
      const message = `${channel.name} has ended for this agent, and its unread messages were erased. ${advice}`;
      host.warn(new ConclaveError("closed", message));
    }
    try {
      await inbox.close();
      if (kept) {
        host.store.write([
          [`ended/${folder}`, undefined],
          [`trash/${folder}`, EMPTY],
        ]);
      }
      await this.#erase(folder);
    } catch (error) {
      host.warn(asConclaveError(error, "storage", `What was left of ${channel.name} could not be erased yet.`));
    }
  }

  async #erase(folder: string): Promise<void> {
    await rowsOf(this.host.store, folder).purge("");
    this.host.store.write([[`trash/${folder}`, undefined]]);
  }

  async close(): Promise<void> {
    for (const { reader } of this.#ended.values()) reader.close();
    for (const [folder, remains] of this.#ended) {
      if (!this.#stays(remains)) await this.#dispose(folder);
      else if (this.#ended.delete(folder)) await remains.inbox.close();
    }
    await Promise.all(this.#erasing);
  }
}

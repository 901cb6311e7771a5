import { onAbort } from "../core/async.js";
import type { CallOptions } from "../core/conversation.js";
import { checkLabel } from "../core/envelope.js";
import { asConclaveError, ConclaveError, hasCode } from "../core/errors.js";
import { Emitter, type EventSource } from "../core/events.js";
import { quoted } from "../core/text.js";
import { keepUnhandled } from "../core/unhandled.js";
import type { Conversation, Gap, Message } from "../index.js";
import { type Delivery, deliver } from "./deliver.js";
import { digest, placeOf, ROUTE_HEADER, readHops, writeHops } from "./route.js";
import { codecFor, translate } from "./translate.js";

/** One end of a bridge. */
export interface BridgeSide {
  /** A channel, a session or a SLIM group. The bridge becomes the reader of each side that it forwards from. */
  channel: Conversation;
  /**
   * Messages to this side are translated into this protocol: "a2a", "acp", "mcp", "map", "slim" or "raw". From this
   * side, only messages with this tag are taken. Omitted: nothing is translated, and every tag is taken.
   */
  protocol?: string;
}

/** What `bridge` joins. */
export interface BridgeOptions {
  /** The side that is read. */
  from: BridgeSide;
  /** The side that is written. It may be the same channel, under another protocol. */
  to: BridgeSide;
  /** Also forwards from `to` to `from`. Default false. */
  bothWays?: boolean;
}

/** The events of a `Bridge`. */
export interface BridgeEvents {
  /** A message was skipped, or a side reported a gap. The bridge goes on. */
  warning: [warning: ConclaveError];
  /**
   * The bridge has stopped. `failure` is set if a read failed, or if the target did not confirm messages that had been
   * read, which are `undelivered`. The next bridge from the same conversation sends those first, and a channel
   * with a `dataDir` gives them again at its agent's next start. Any other read of the source counts them as handled.
   */
  closed: [failure: ConclaveError | undefined, undelivered: Message[]];
}

/** A running bridge. */
export interface Bridge extends EventSource<BridgeEvents>, AsyncDisposable {
  /**
   * Stops reading, and resolves once all that was read is stored on the other side; close the agents after that. While
   * the target's relay is away it waits, until `signal` fires. If the bridge stopped with a failure, the first call
   * rejects with it: `aborted` if `signal` fired, `closed` if the target ended. The two conversations stay open.
   */
  close(options?: CallOptions): Promise<void>;
}

interface Direction {
  from: BridgeSide;
  to: BridgeSide;
}

const MAX_REPORTED_TAGS = 64;

/** What a bridge read and could not deliver. A conversation cannot take it back, so it waits here for the next bridge. */
const leftOver = new WeakMap<Conversation, Message[]>();

class RunningBridge extends Emitter<BridgeEvents> implements Bridge {
  readonly #reading = new AbortController();
  readonly #sending = new AbortController();
  readonly #reportedTags = new Set<string>();
  readonly #done: Promise<void>;
  #failure: ConclaveError | undefined;

  constructor(directions: Direction[]) {
    super();
    this.#done = this.#run(directions);
  }

  async close({ signal }: CallOptions = {}): Promise<void> {
    this.#reading.abort();
    const stop = onAbort(signal, () => this.#sending.abort());
    await this.#done.finally(stop);
    const failure = this.#failure;
    this.#failure = undefined;
    if (failure) throw failure;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #run(directions: Direction[]): Promise<void> {
    const sources = new Set(directions.map(({ from }) => from.channel));
    const leaving = (source: Conversation): Direction[] => directions.filter(({ from }) => from.channel === source);
    await Promise.all([...sources].map((source) => this.#pump(source, leaving(source))));
    const undelivered = [...sources].flatMap((source) => leftOver.get(source) ?? []);
    this.emit("closed", this.#failure, undelivered);
  }

  /** A batch counts as handled at the next read, so that read waits until the target has stored all of it. */
  async #pump(source: Conversation, directions: Direction[]): Promise<void> {
    const target = (directions[0] as Direction).to.channel;
    const reading = new AbortController();
    const stop = (): void => reading.abort();
    const reportGap = ({ message }: Gap): void =>
      void this.emit("warning", new ConclaveError("unavailable", `The bridge may have missed messages. ${message}`));
    onAbort(this.#reading.signal, stop);
    target.on("closed", stop);
    source.on("gap", reportGap);
    try {
      for (let batch = await read(source, reading.signal); batch; batch = await read(source, reading.signal)) {
        if (!(await this.#forward(batch, directions, source, target))) break;
      }
    } catch (error) {
      if (!hasCode(error, "aborted", "closed")) {
        this.#failure ??= asConclaveError(error, "unavailable", "The bridge could not read.");
      }
    }
    target.off("closed", stop);
    source.off("gap", reportGap);
    // If the target closed, the other direction still has that side's last messages to pass on.
    if (!reading.signal.aborted) this.#reading.abort();
  }

  /** Says whether the target still takes messages. */
  async #forward(
    batch: Message[],
    directions: Direction[],
    source: Conversation,
    target: Conversation,
  ): Promise<boolean> {
    const deliveries = batch.flatMap((message) => this.#prepare(message, directions) ?? []);
    const { refused, failure } = await deliver(target, deliveries, this.#sending.signal);
    for (const each of refused) this.#skip(each.source, each.error);
    if (!failure) return true;
    const { error, undelivered } = failure;
    leftOver.set(source, undelivered);
    keepUnhandled(source);
    const text = `The bridge stopped with ${undelivered.length} of the messages that it had read undelivered.`;
    this.#failure ??= new ConclaveError(error.code, `${text} ${error.message}`, { cause: error });
    return false;
  }

  #prepare(message: Message, directions: Direction[]): Delivery | undefined {
    const direction = directions.find(({ from }) => (from.protocol ?? message.protocol) === message.protocol);
    if (!direction) {
      this.#reportTag(message.protocol);
      return undefined;
    }
    try {
      return prepare(message, direction);
    } catch (error) {
      this.#skip(message, asConclaveError(error, "invalid_argument", "It is too large or too deeply nested."));
      return undefined;
    }
  }

  #skip({ id, from }: Message, cause: ConclaveError): void {
    const text = `The bridge skipped message ${quoted(id)} from ${quoted(from.name, 400)}. ${cause.message}`;
    this.emit("warning", new ConclaveError(cause.code, text, { cause }));
  }

  /** Other protocols on a shared channel are normal, but so is a mistyped tag: each gets one warning. */
  #reportTag(tag: string): void {
    if (this.#reportedTags.has(tag) || this.#reportedTags.size >= MAX_REPORTED_TAGS) return;
    this.#reportedTags.add(tag);
    const text = `The bridge skips messages tagged ${quoted(tag)}. Omit that side's protocol to take every tag.`;
    this.emit("warning", new ConclaveError("invalid_argument", text));
  }
}

/** The next messages, or `undefined` at the end, which only `messages()` tells from a quiet spell. */
async function read(source: Conversation, signal: AbortSignal): Promise<Message[] | undefined> {
  const kept = leftOver.get(source);
  if (leftOver.delete(source)) return kept;
  const waiting = await source.receive({ timeoutMs: 0, signal });
  if (waiting.length > 0) return waiting;
  for await (const next of source.messages({ signal })) return [next];
  return undefined;
}

/** Gives `undefined` for a message that has been at either place before. */
function prepare(message: Message, { from, to }: Direction): Delivery | undefined {
  const protocol = to.protocol ?? message.protocol;
  const here = placeOf(from.channel, message.protocol);
  const there = placeOf(to.channel, protocol);
  const hops = readHops(message);
  if (here === there || hops.some(({ at }) => at === here || at === there)) return undefined;
  const sender = hops[0]?.from ?? message.from.name;
  const { contentType, headers, payload } =
    protocol === message.protocol ? message : translate(message, sender, protocol);
  const route = writeHops([...hops, { from: message.from.name, at: here }]);
  return {
    source: message,
    id: digest("id", here, there, message.from.id, message.id).toString("base64url"),
    envelope: { protocol, contentType, headers: { ...headers, [ROUTE_HEADER]: route }, payload },
  };
}

function checkSide(side: BridgeSide | undefined, name: string): BridgeSide {
  if (typeof side?.channel?.receive !== "function") {
    throw new ConclaveError("invalid_argument", `A bridge's "${name}" must be { channel, protocol? }.`);
  }
  if (side.protocol !== undefined) checkLabel(side.protocol, `The protocol of "${name}"`);
  return { channel: side.channel, protocol: side.protocol };
}

/** Throws `invalid_argument` unless messages can go from one protocol to the other. */
function checkProtocols(from: string | undefined, to: string | undefined): void {
  if (to === undefined || to === from) return;
  codecFor(to);
  if (from !== undefined) codecFor(from);
}

/**
 * Forwards messages from one conversation to another, which may be on another network, translating them if the sides
 * name different protocols. When both agents have a `dataDir`, each message arrives once and in order, across crashes.
 * The bridge stops when either side closes. Throws `invalid_argument` for a protocol that does not translate, or for
 * one channel with the same protocol on both sides.
 */
export function bridge(options: BridgeOptions): Bridge {
  const from = checkSide(options?.from, "from");
  const to = checkSide(options.to, "to");
  const directions = [{ from, to }, ...(options.bothWays ? [{ from: to, to: from }] : [])];
  for (const each of directions) checkProtocols(each.from.protocol, each.to.protocol);
  if (from.channel === to.channel && (to.protocol ?? from.protocol) === from.protocol) {
    throw new ConclaveError("invalid_argument", "A bridge from a channel to itself needs two different protocols.");
  }
  return new RunningBridge(directions);
}

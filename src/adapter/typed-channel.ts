// Views of one conversation, each for one protocol. A conversation has one reader at a time, so its views take turns
// at reading, and whichever reads sorts the messages for all.
import { Condition, throwIfAborted } from "../core/async.js";
import type { CallOptions, SendOptions } from "../core/conversation.js";
import { asConclaveError, ConclaveError } from "../core/errors.js";
import { Emitter, type EventSource } from "../core/events.js";
import { quoted } from "../core/text.js";
import type { Conversation, Member, Message } from "../index.js";

/** A received message whose payload passed its protocol's checks. */
export interface TypedMessage<Body> {
  /** As `Message.id`. An id inside `message` is another. */
  readonly id: string;
  /** Taken from the signature. Any sender that `message` names is only a claim. */
  readonly from: Member;
  /** By the sender's clock. */
  readonly sentAt: Date;
  /** The envelope's headers. */
  readonly headers: Record<string, string>;
  /** The payload, parsed. */
  readonly message: Body;
}

/** The options of `TypedChannel.send`. */
export interface TypedSendOptions extends SendOptions {
  /** The envelope's headers. Default none. */
  headers?: Record<string, string>;
}

/** One protocol's share of a channel. It emits `warning` for each message that it skips. */
export interface TypedChannel<Body> extends EventSource<{ warning: [warning: ConclaveError] }> {
  /** As `Conversation.send`. Rejects with `invalid_argument` if the message is not valid in this protocol. */
  send(message: Body, options?: TypedSendOptions): Promise<{ id: string }>;
  /**
   * This protocol's messages, in order. Loops over several views of one channel may run at once. While a view has no
   * loop, its last 1,000 messages (at most 64 MiB) wait in memory. Tags that have no view are passed over.
   * Throws `invalid_argument` while another loop reads this view.
   */
  messages(options?: CallOptions): AsyncIterable<TypedMessage<Body>>;
  /** For a loop of your own over the channel: `undefined` for another tag. Throws `invalid_argument` if malformed. */
  parse(message: Message): TypedMessage<Body> | undefined;
}

interface Format<Body> {
  protocol: string;
  /** Both throw `invalid_argument` for what is not valid. */
  toJson(body: Body): unknown;
  fromJson(json: unknown): Body;
}

const MAX_WAITING = 1000;
const MAX_WAITING_BYTES = 64 * 1024 * 1024;

/** What the views of one conversation share. */
interface Sorter {
  views: Map<string, View<unknown>>;
  changed: Condition;
  pulling: boolean;
  ended: boolean;
}

const sorters = new WeakMap<Conversation, Sorter>();

class View<Body> extends Emitter<{ warning: [warning: ConclaveError] }> implements TypedChannel<Body> {
  readonly #conversation: Conversation;
  readonly #format: Format<Body>;
  readonly #sorter: Sorter;
  readonly #waiting: Message[] = [];
  #waitingBytes = 0;
  #looping = false;

  constructor(conversation: Conversation, format: Format<Body>, sorter: Sorter) {
    super();
    this.#conversation = conversation;
    this.#format = format;
    this.#sorter = sorter;
  }

  async send(message: Body, options: TypedSendOptions = {}): Promise<{ id: string }> {
    const { protocol, toJson } = this.#format;
    const { headers, ...sendOptions } = options;
    let payload: string;
    try {
      payload = JSON.stringify(toJson(message));
    } catch (error) {
      throw asConclaveError(error, "invalid_argument", `This cannot be written as a message of "${protocol}".`);
    }
    return this.#conversation.send({ protocol, contentType: "application/json", headers, payload }, sendOptions);
  }

  parse(message: Message): TypedMessage<Body> | undefined {
    if (message.protocol !== this.#format.protocol) return undefined;
    const { id, from, sentAt, headers } = message;
    return { id, from, sentAt, headers, message: this.#format.fromJson(message.json()) };
  }

  async *messages({ signal }: CallOptions = {}): AsyncGenerator<TypedMessage<Body>> {
    if (this.#looping) {
      throw new ConclaveError("invalid_argument", `Another loop reads "${this.#format.protocol}" here. End it first.`);
    }
    this.#looping = true;
    try {
      for (let next = await this.#next(signal); next; next = await this.#next(signal)) {
        const typed = this.#check(next);
        if (typed) yield typed;
      }
    } finally {
      this.#looping = false;
      this.#sorter.changed.notify();
    }
  }

  #check(message: Message): TypedMessage<Body> | undefined {
    try {
      return this.parse(message);
    } catch (error) {
      this.#skip(message, asConclaveError(error, "invalid_argument", "It is malformed."));
      return undefined;
    }
  }

  #skip({ id, from }: Message, cause: ConclaveError): void {
    const text = `Message ${quoted(id)} from ${quoted(from.name, 400)} was skipped. ${cause.message}`;
    this.emit("warning", new ConclaveError(cause.code, text, { cause }));
  }

  async #next(signal: AbortSignal | undefined): Promise<Message | undefined> {
    const sorter = this.#sorter;
    throwIfAborted(signal);
    while (this.#waiting.length === 0 && !sorter.ended) {
      if (sorter.pulling || this.#anyBehind()) await sorter.changed.wait(signal);
      else await this.#pull(signal);
    }
    sorter.changed.notify();
    return this.#shift();
  }

  /** Reads until a message comes for this view, or a slower loop needs time to catch up. */
  async #pull(signal: AbortSignal | undefined): Promise<void> {
    const sorter = this.#sorter;
    sorter.pulling = true;
    try {
      for await (const message of this.#conversation.messages({ signal })) {
        const view = sorter.views.get(message.protocol);
        if (view) view.#push(message);
        if (this.#waiting.length > 0 || this.#anyBehind()) return;
        sorter.changed.notify();
      }
      sorter.ended = true;
    } finally {
      sorter.pulling = false;
      sorter.changed.notify();
    }
  }

  #isFull(): boolean {
    return this.#waiting.length >= MAX_WAITING || this.#waitingBytes >= MAX_WAITING_BYTES;
  }

  #anyBehind(): boolean {
    return [...this.#sorter.views.values()].some((view) => view.#looping && view.#isFull());
  }

  #push(message: Message): void {
    while (!this.#looping && this.#isFull()) {
      const cause = new ConclaveError("overloaded", "Too many were waiting. Run a loop over this protocol too.");
      this.#skip(this.#shift() as Message, cause);
    }
    this.#waiting.push(message);
    this.#waitingBytes += message.payload.length;
  }

  #shift(): Message | undefined {
    const message = this.#waiting.shift();
    this.#waitingBytes -= message?.payload.length ?? 0;
    return message;
  }
}

/** The conversation's one view for a protocol. */
export function typedChannel<Body>(conversation: Conversation, format: Format<Body>): TypedChannel<Body> {
  checkConversation(conversation);
  const sorter = sorters.get(conversation) ?? {
    views: new Map(),
    changed: new Condition(),
    pulling: false,
    ended: false,
  };
  sorters.set(conversation, sorter);
  if (!sorter.views.has(format.protocol)) sorter.views.set(format.protocol, new View(conversation, format, sorter));
  return sorter.views.get(format.protocol) as View<Body>;
}

export function checkConversation(conversation: Conversation): void {
  if (typeof conversation?.messages === "function") return;
  throw new ConclaveError("invalid_argument", "This needs a channel or a session. Await create(), join() or dial().");
}

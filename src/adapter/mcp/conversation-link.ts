import { abortable, ignore } from "../../core/async.js";
import { asConclaveError, ConclaveError, hasCode } from "../../core/errors.js";
import { printable, quoted } from "../../core/text.js";
import type { Channel, CloseReason, Conversation, Envelope, Member, Message, Session } from "../../index.js";
import {
  answeredId,
  asId,
  CONNECTION_CLOSED,
  cancelledId,
  errorFrame,
  type Frame,
  INTERNAL_ERROR,
  parseFrames,
  type RequestId,
  requestId,
} from "./frame.js";
import { type Link, type LinkEvents, MAX_OPEN_REQUESTS, reasonOf, tooManyRequests } from "./link.js";

/** `Frame.related`, as JSON. It travels beside the message because the 1.x SDK refuses keys that it does not know. */
const RELATED = "mcp-related-request";
/** Marks a last message: an error without an id that says why its sender is closing the session. */
const CLOSING = "mcp-closing";
const MAX_RELATED_LENGTH = 1024;

const CLOSE_REASONS: Record<CloseReason, string> = {
  closed: "The MCP connection was closed on this side.",
  peer_closed: "The MCP peer closed the session.",
  peer_lost: "The MCP peer stopped answering.",
  removed: "This agent was removed from the channel that carried MCP.",
  left: "This agent left the channel that carried MCP.",
  deleted: "The channel that carried MCP was deleted.",
};

function envelopeOf({ text, related }: Frame, headers: Record<string, string> = {}): Envelope {
  const id = related === undefined ? undefined : JSON.stringify(related);
  if (id !== undefined && id.length <= MAX_RELATED_LENGTH) headers[RELATED] = id;
  return { protocol: "mcp", contentType: "application/json", headers, payload: text };
}

function relatedOf({ headers }: Message): RequestId | undefined {
  try {
    return headers[RELATED] === undefined ? undefined : asId(JSON.parse(headers[RELATED]));
  } catch {
    return undefined;
  }
}

/** JSON-RPC over a conversation. Each request that it sends gets an answer: the peer's, or an error if it is gone. */
export class ConversationLink implements Link {
  readonly #conversation: Conversation;
  readonly #channel: Channel | undefined;
  /** The ids of the two members, if the channel had both at the start. Otherwise the first to speak is the peer. */
  readonly #pair: string[] | undefined;
  readonly #events: LinkEvents;
  readonly #open = new Set<RequestId>();
  readonly #stop = new AbortController();
  /** Fires when the conversation closes. What is left of it is then read without waiting for a slow receiver. */
  readonly #draining = new AbortController();
  #reason = CLOSE_REASONS.peer_closed;
  #peerId: string | undefined;
  #reading: Promise<void>;
  #closing: Promise<void> | undefined;

  constructor(conversation: Conversation, events: LinkEvents) {
    this.#conversation = conversation;
    this.#channel = "members" in conversation ? (conversation as Channel) : undefined;
    const ids = this.#channel?.members().map(({ id }) => id);
    this.#pair = ids?.length === 2 ? ids : undefined;
    this.#events = events;
    conversation.on("closed", this.#onClosed).on("gap", this.#onGap);
    this.#channel?.on("left", this.#onLeft);
    this.#reading = Promise.resolve().then(() => this.#read());
  }

  async send(frame: Frame): Promise<void> {
    if (this.#stop.signal.aborted) throw new ConclaveError("closed", this.#reason);
    const id = requestId(frame);
    const cancelled = cancelledId(frame);
    if (cancelled !== undefined) this.#open.delete(cancelled);
    if (id !== undefined) {
      if (this.#open.size >= MAX_OPEN_REQUESTS) throw tooManyRequests();
      this.#open.add(id);
    }
    try {
      await this.#conversation.send(envelopeOf(frame));
    } catch (error) {
      // The end of the conversation answers every open request, with a better reason.
      if (id !== undefined && (hasCode(error, "closed") || !this.#open.delete(id))) return;
      const answered = answeredId(frame);
      if (answered !== undefined && !hasCode(error, "closed")) {
        const instead = errorFrame(answered, INTERNAL_ERROR, `The answer could not be sent. ${reasonOf(error)}`);
        await this.#conversation.send(envelopeOf(instead)).catch(ignore);
      }
      throw error;
    }
  }

  /** Closes a session. A channel is only let go of. */
  close(reason?: string): Promise<void> {
    this.#closing ??= Promise.resolve().then(async () => {
      if (!this.#channel) {
        if (reason !== undefined) {
          const last = envelopeOf(errorFrame(null, CONNECTION_CLOSED, reason), { [CLOSING]: "1" });
          this.#conversation.send(last).catch(ignore);
        }
        await (this.#conversation as Partial<Session>).close?.().catch(ignore);
      }
      await this.#reading;
    });
    this.#end(CLOSE_REASONS.closed);
    return this.#closing;
  }

  async #read(): Promise<void> {
    const { signal } = this.#stop;
    try {
      for await (const message of this.#conversation.messages({ signal })) {
        for (const frame of this.#accept(message)) {
          if (signal.aborted) return;
          const answered = answeredId(frame);
          if (answered !== undefined && !this.#open.delete(answered)) continue;
          const busy = this.#events.frame(frame, message.from);
          if (busy) await abortable(busy, this.#draining.signal).catch(ignore);
        }
      }
      this.#end(this.#reason);
    } catch (error) {
      if (signal.aborted) return;
      this.#events.warning(asConclaveError(error, "closed", "MCP messages can no longer be read."));
      this.#end(reasonOf(error));
    }
  }

  #accept(message: Message): Frame[] {
    if (message.protocol !== "mcp") return [];
    const skip = (why: string): Frame[] => {
      const text = `An MCP message from ${quoted(message.from.name)} was skipped: ${why}.`;
      this.#events.warning(new ConclaveError("invalid_argument", text));
      return [];
    };
    if (!this.#mayBePeer(message.from)) return skip("this connection is with another member");
    this.#peerId = message.from.id;
    const frames = parseFrames(message.text(), relatedOf(message));
    if (!frames) return skip("it is not JSON-RPC");
    if (message.headers[CLOSING] === undefined) return frames;
    this.#end(printable(String(frames[0]?.message.error?.message ?? this.#reason).slice(0, 1000)));
    return [];
  }

  #mayBePeer({ id }: Member): boolean {
    return this.#peerId === undefined ? (this.#pair?.includes(id) ?? true) : id === this.#peerId;
  }

  readonly #onClosed = (reason: CloseReason): void => {
    this.#reason = CLOSE_REASONS[reason];
    this.#draining.abort();
  };

  readonly #onGap = (): void => this.#failOpen("Messages from the MCP peer were lost.");

  readonly #onLeft = (member: Member): void => {
    if (this.#mayBePeer(member)) this.#end("The MCP peer is no longer in the channel.");
  };

  #failOpen(reason: string): void {
    const ids = [...this.#open];
    this.#open.clear();
    for (const id of ids) void this.#events.frame(errorFrame(id, CONNECTION_CLOSED, reason));
  }

  #end(reason: string): void {
    if (this.#stop.signal.aborted) return;
    this.#reason = reason;
    this.#stop.abort();
    this.#draining.abort();
    this.#conversation.off("closed", this.#onClosed).off("gap", this.#onGap);
    this.#channel?.off("left", this.#onLeft);
    this.#failOpen(reason);
    this.#events.closed(reason);
    void this.close();
  }
}

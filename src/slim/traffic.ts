// A session's data messages, in both directions.
import { abortable, throwIfAborted } from "../core/async.js";
import { EMPTY } from "../core/bytes.js";
import type { Envelope, Gap, Message, SendOptions } from "../core/conversation.js";
import { checkLabel } from "../core/envelope.js";
import { ConclaveError } from "../core/errors.js";
import { MAX_REMEMBERED_IDS } from "../core/limits.js";
import { quoted } from "../core/text.js";
import { Recent } from "./collections.js";
import { type Content, contentOf, messageOf, PUBLISH_TO } from "./content.js";
import { type DataFrame, type Endpoint, refusal } from "./endpoint.js";
import type { Exchange } from "./exchange.js";
import { SessionMessageType } from "./generated/dataplane.js";
import { Inbox } from "./inbox.js";
import { Outbox } from "./outbox.js";
import type { Opened, Protection } from "./protection.js";
import type { Peer, Roster } from "./roster.js";
import { Sequencer } from "./sequencer.js";
import { SEQUENCE_SPAN } from "./settings.js";

const { MSG, MSG_ACK, RTX_REPLY, RTX_REQUEST } = SessionMessageType;
const MAX_EARLY_BYTES = 16 * 1024 * 1024;

export interface TrafficHost {
  readonly endpoint: Endpoint;
  readonly exchange: Exchange;
  readonly roster: Roster;
  readonly protocol: string;
  protection(): Protection;
  heard(peer: Peer): void;
  silent(peer: Peer): void;
  /** Another member seems to be in a later epoch. */
  behind(): void;
  gap(gap: Gap): void;
}

export class Traffic {
  readonly inbox = new Inbox();
  readonly outbox: Outbox;
  readonly #host: TrafficHost;
  readonly #sequencers = new Map<Peer, Sequencer<Message>>();
  readonly #directed = new Recent<string>(10_000);
  readonly #sentIds = new Recent<string>(MAX_REMEMBERED_IDS);
  readonly #sendingIds = new Map<string, Promise<unknown>>();
  #early = { frames: [] as DataFrame[], bytes: 0 };
  #warnedFull = false;

  constructor(host: TrafficHost) {
    this.#host = host;
    this.outbox = new Outbox(host.exchange.settings, {
      connected: () => host.endpoint.link.connected,
      peers: () => host.roster.peers(),
      transmit: (id, content, to) => this.#transmit(MSG, id, content, to),
    });
  }

  async send(given: string | Uint8Array | Envelope, { id, signal }: SendOptions): Promise<{ id: string }> {
    const content = contentOf(given);
    throwIfAborted(signal);
    if (id === undefined) {
      const tag = this.#host.roster.seat(this.#host.endpoint.id)?.tag;
      return { id: `${tag}-${await abortable(this.outbox.send(content), signal)}` };
    }
    checkLabel(id, "A message's id");
    if (this.#sentIds.has(id)) return { id };
    let sending = this.#sendingIds.get(id);
    if (!sending) {
      const sent = this.outbox.send(content, id).then(() => this.#sentIds.add(id));
      sending = sent.finally(() => this.#sendingIds.delete(id));
      this.#sendingIds.set(id, sending);
    }
    await abortable(sending, signal);
    return { id };
  }

  /** `fresh`: the peer has sent nothing yet, so that its first message has the id 1. */
  arrived(peer: Peer, fresh: boolean): void {
    this.outbox.arrived(peer);
    this.restart(peer, fresh);
  }

  /** Forgets how far a peer has counted. */
  restart(peer: Peer, fresh = false): void {
    const { endpoint, exchange, gap } = this.#host;
    const { reliable, retry } = exchange.settings;
    this.#sequencers.get(peer)?.flush();
    const host = {
      deliver: (message: Message) => this.inbox.push(message),
      request: reliable
        ? (id: number) => void endpoint.sendData(exchange.route(id, peer.address), { type: RTX_REQUEST })
        : undefined,
      lost: (count: number) => {
        const messages = count === 1 ? "A message" : `${count} messages`;
        gap({ reason: "expired", message: `${messages} from ${quoted(peer.address.name)} could not be recovered.` });
      },
    };
    this.#sequencers.set(peer, new Sequencer(host, retry.maxRetries, fresh ? 1 : undefined));
  }

  departed(peer: Peer): void {
    this.#sequencers.get(peer)?.flush();
    this.#sequencers.delete(peer);
    this.outbox.release(peer);
  }

  tick(): void {
    for (const peer of this.outbox.tick()) this.#host.silent(peer);
    for (const sequencer of this.#sequencers.values()) sequencer.tick();
  }

  close(error: ConclaveError): void {
    this.outbox.close(error);
    for (const sequencer of this.#sequencers.values()) sequencer.flush();
    this.#sequencers.clear();
    this.inbox.end();
  }

  /** Keeps a frame that overtook the commit or Welcome that it needs. Its sender retransmits any that does not fit. */
  postpone(frame: DataFrame): void {
    this.#early.bytes += frame.blob.buffer.byteLength + 1024;
    if (this.#early.bytes <= MAX_EARLY_BYTES) this.#early.frames.push(frame);
  }

  async resume(): Promise<void> {
    const { frames } = this.#early;
    this.#early = { frames: [], bytes: 0 };
    for (const frame of frames) await this.receive(frame).catch(this.#host.endpoint.warn);
  }

  /** Rejects with the reason for refusing the frame. */
  async receive(frame: DataFrame): Promise<void> {
    if (frame.type === MSG || frame.type === RTX_REPLY) return this.#receiveMessage(frame);
    // SLIM does not authenticate the other two.
    const peer = this.#host.roster.at(frame.source);
    if (!peer) return;
    if (frame.type === MSG_ACK) {
      this.#host.heard(peer);
      this.outbox.acknowledged(frame.messageId, peer);
    } else if (frame.type === RTX_REQUEST) {
      this.#transmit(RTX_REPLY, frame.messageId, this.outbox.recall(frame.messageId, peer), peer);
    }
  }

  /** Without content it says that the message is gone, which takes an encryption of no bytes. */
  #transmit(type: SessionMessageType, id: number, content: Content | undefined, to: Peer | undefined): void {
    const { endpoint, exchange, protection } = this.#host;
    void endpoint.sendData(
      { ...exchange.route(id, to?.address ?? "data"), metadata: content?.metadata },
      {
        type,
        payloadType: content?.payloadType,
        error: content ? undefined : true,
        seal: (authenticatedData) => protection().seal(content?.payload ?? EMPTY, authenticatedData),
      },
    );
  }

  async #receiveMessage(frame: DataFrame): Promise<void> {
    const { roster, protection, endpoint } = this.#host;
    const { source } = frame;
    const opened = await protection()
      .open(frame)
      .catch(() => {
        throw refusal("untrusted", source.name, "it is forged, replayed or damaged");
      });
    if (opened === "late") return;
    if (opened === "early") {
      this.postpone(frame);
      this.#host.behind();
      return;
    }
    // Signed by one who has just been removed, or by one whose address has yet to follow a rejoin.
    if (opened.senderId !== undefined && !roster.seat(opened.senderId)) return;
    const peer = opened.senderId === undefined ? roster.at(source) : roster.identify(source, opened.senderId);
    if (!peer) throw refusal("untrusted", source.name, "it is not signed by a member of that name");
    this.#host.heard(peer);
    if (!this.inbox.full) {
      this.#warnedFull = false;
      this.#take(frame, opened, peer);
    } else if (!this.#warnedFull) {
      this.#warnedFull = true;
      endpoint.warn(
        new ConclaveError("overloaded", "256 MiB of SLIM messages are unread. No more are taken until some are read."),
      );
    }
  }

  #take(frame: DataFrame, { plaintext: payload, first }: Opened, peer: Peer): void {
    const { roster, endpoint, exchange, protocol } = this.#host;
    const { messageId, payloadType, metadata } = frame;
    const sequencer = this.#sequencers.get(peer);
    const seat = roster.seat(peer.id);
    if (!sequencer || !seat) return;
    // Both are told by what is signed, and not by the `error` flag or the metadata, which a node could change.
    const gone = frame.type === RTX_REPLY && payloadType === "" && payload.length === 0;
    const directed = messageId >= SEQUENCE_SPAN;
    if (gone) {
      sequencer.refused(messageId);
      return;
    }
    const message = messageOf(
      { payloadType, metadata, payload },
      `${seat.tag}-${messageId}`,
      roster.member(seat),
      protocol,
    );
    const taken = directed ? this.#directed.add(message.id) : sequencer.accept(messageId, message, first);
    if (taken) this.inbox.reserve(message);
    if (taken && directed) this.inbox.push(message);
    if (frame.type === MSG && exchange.settings.reliable) {
      const route = exchange.route(messageId, peer.address);
      void endpoint.sendData(directed ? { ...route, metadata: { [PUBLISH_TO]: "TRUE" } } : route, { type: MSG_ACK });
    }
  }
}

// The two-member group under a session. Each side sits in it under a key made for the occasion, which its long-lived
// key has signed for, so the group needs no proofs and works between agents of one name or one key.
import { engineOf } from "../channel/channel.js";
import { ChannelSet } from "../channel/channel-set.js";
import type { Engine } from "../channel/engine.js";
import { Budget, type Host } from "../channel/host.js";
import { readToken } from "../channel/token.js";
import type { Channel } from "../channel/types.js";
import { ignore } from "../core/async.js";
import type { Member } from "../core/conversation.js";
import type { ConclaveError } from "../core/errors.js";
import { type KeyPair, keyId } from "../core/keys.js";
import { MemoryStore } from "../store/memory.js";

/** The token serves only while its dial runs. It is made to outlast that by any clock. */
const TOKEN_SECONDS = 365 * 86_400;
/** Ample for two members. A dialer could point each of many dials at one large Welcome, and have it held once for each. */
const MAX_WELCOME_BYTES = 64 * 1024;

export class Pair {
  /** On the dialer's side: who may have the second seat, by the id of the seat's key. */
  readonly peers = new Map<string, Member>();
  readonly #host: Host & { unread: Budget };
  readonly #set: ChannelSet;
  #channel: Channel | undefined;
  #founder: Member | undefined;
  readonly #unfinished: Budget;
  /** This group's share of `#unfinished`. */
  #unfinishedBytes = 0;
  #claimed = false;

  constructor(
    { host: agent, unfinished }: { host: Host; unfinished: Budget },
    side: "dialer" | "service",
    keys: KeyPair,
  ) {
    this.#unfinished = unfinished;
    this.#host = {
      ...agent,
      name: `session/side/${side}`,
      id: keyId(keys.publicKey),
      keys,
      store: new MemoryStore(),
      trust: undefined,
      maxWelcomeBytes: MAX_WELCOME_BYTES,
      prove: async () => undefined,
      admits: ({ id }) => this.peers.has(id),
      // Whatever comes through the dialer's group is the dialer's word, whomever it has seated.
      knownAs: (id) => this.#founder ?? this.peers.get(id),
    };
    this.#set = new ChannelSet(this.#host, (channel) => {
      this.#channel = channel;
    });
  }

  get channel(): Channel {
    return this.#channel as Channel;
  }

  get engine(): Engine {
    return engineOf(this.channel) as Engine;
  }

  /** Starts the group, and gives the token for its second seat. */
  async found(name: string, signal: AbortSignal): Promise<string> {
    const channel = await this.#set.create(name, true, signal);
    return channel.invite({ ttlSeconds: TOKEN_SECONDS, signal });
  }

  /** Takes the second seat of a group that `peer` has founded. */
  async join(token: string, peer: Member, signal: AbortSignal): Promise<void> {
    this.#founder = peer;
    await this.#set.join(readToken(token), true, signal);
  }

  /** Whether it holds parts of large messages while the agent's sessions together hold too many. */
  hoards(): boolean {
    const bytes = this.engine.parts.intake.unfinishedBytes;
    this.#account(bytes);
    return bytes > 0 && this.#unfinished.used > this.#unfinished.limit;
  }

  #account(bytes: number): void {
    this.#unfinished.used += bytes - this.#unfinishedBytes;
    this.#unfinishedBytes = bytes;
  }

  /** Stops the group. Whole messages that have come can still be read. */
  stop(reason: ConclaveError): void {
    const { context, parts } = this.engine;
    context.stop(reason);
    if (parts.intake.unfinishedBytes > 0) {
      for (const id of context.state.roster.seats.keys()) parts.intake.forget(id);
      context.state.rows.commit();
    }
    this.#account(0);
    this.#release();
  }

  claim(): void {
    this.#claimed = true;
    this.#release();
  }

  /** Unread messages count against the agent's memory until the group has stopped and the application can drop them. */
  #release(): void {
    const { context, parts } = this.engine;
    if (!this.#claimed || !context.signal.aborted) return;
    this.#host.unread.release(parts.inbox.heldBytes);
    this.#host.unread = new Budget(Number.POSITIVE_INFINITY);
  }

  /** Gives up a group that never became a session. */
  discard(): Promise<void> {
    return this.#set.close(false).catch(ignore);
  }
}

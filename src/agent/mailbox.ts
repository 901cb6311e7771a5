// The invitee's side of `channel.add`. Invitations stay on the relay; the store only knows which were answered.
import type { Host } from "../channel/host.js";
import type { Token } from "../channel/token.js";
import { backoffMs, ignore, onAbort, scoped, sleep, throwIfAborted } from "../core/async.js";
import { hex, utf8, view } from "../core/bytes.js";
import { derive } from "../core/crypto.js";
import { asConclaveError, ConclaveError, hasCode } from "../core/errors.js";
import type { KeyPair } from "../core/keys.js";
import { deriveKeyPair } from "../mls/index.js";
import { CardKeeper } from "../session/cards.js";
import { plaintexts } from "../session/topics.js";
import type { Write } from "../store/store.js";
import { isRefusal, mailboxOf, type Received, readInvitation, sendDecline } from "./invitation.js";
import type { Agent, Invitation } from "./types.js";

/** By token id: the time at which the token expires. */
const ANSWERED = "answered/";
/** How long opening an agent waits for its card to be stored. After that it is published in the background. */
const ANNOUNCE_MS = 5000;
const MAX_REMEMBERED = 20_000;
/** Anyone can leave proofs that cannot be checked, so all of a loop's invitations share the retries of this time. */
const RETRIES = 3;
const RETRY_PERIOD_MS = 60_000;
const SYNC_MS = 3000;
/** How long a refused `accept` waits for the inviter to be told. */
const REPORT_MS = 10_000;

interface Retries {
  used: number;
  sinceMs: number;
}

export class Mailbox {
  readonly #keys: KeyPair;
  readonly #card: CardKeeper;
  readonly #open = new AbortController();

  constructor(
    private readonly host: Host,
    private readonly agent: Pick<Agent, "join" | "channels">,
  ) {
    this.#keys = deriveKeyPair(derive(host.keys.privateKey, "sealing key"));
    this.#card = new CardKeeper(host, "", this.#keys.publicKey);
  }

  /** Publishes the card, so that the agent can be invited as soon as it is open. */
  async announce(signal: AbortSignal | undefined): Promise<void> {
    await scoped({ signals: [signal], timeoutMs: ANNOUNCE_MS }, (inner) => this.#card.publish(inner)).catch(ignore);
    throwIfAborted(signal);
  }

  start(): void {
    void this.#card.keep(this.#open.signal);
  }

  reconnected(): void {
    this.#card.refresh();
  }

  invitations(signal: AbortSignal | undefined): AsyncIterableIterator<Invitation> {
    const loop = new AbortController();
    const reading = this.#read(loop, signal);
    const iterator: AsyncIterableIterator<Invitation> = {
      [Symbol.asyncIterator]: () => iterator,
      next: () => reading.next(),
      // A generator would make `return` wait for the next invitation.
      return: () => {
        loop.abort();
        return reading.return(undefined);
      },
    };
    return iterator;
  }

  async *#read(loop: AbortController, signal: AbortSignal | undefined): AsyncGenerator<Invitation> {
    const { host } = this;
    const address = mailboxOf(host.name);
    const stops = [signal, this.#open.signal].map((each) => onAbort(each, () => loop.abort()));
    const seen = new Set<string>();
    const retries: Retries = { used: 0, sinceMs: 0 };
    try {
      this.#prune();
      const backlog = await host.log.head(address.topic, loop.signal);
      for await (const { plaintext, position } of plaintexts(host, address, loop.signal)) {
        const received = await this.#unseal(plaintext, retries, loop.signal);
        if (loop.signal.aborted) break;
        // A repeated `add` uses the same token. Of those that have piled up, one is enough.
        if (!received || seen.has(position <= backlog ? received.token.id : received.hash)) continue;
        if (seen.size >= MAX_REMEMBERED) seen.clear();
        seen.add(received.token.id).add(received.hash);
        if ((await this.#isOpen(received.token, loop.signal)) && !loop.signal.aborted) yield this.#present(received);
      }
    } catch (error) {
      if (!loop.signal.aborted) throw error;
    } finally {
      loop.abort();
      for (const stop of stops) stop();
    }
    throwIfAborted(signal);
  }

  /** If a proof cannot be checked now, it is tried a few times, and after that by the next loop. */
  async #unseal(record: Uint8Array, retries: Retries, signal: AbortSignal): Promise<Received | undefined> {
    if (Date.now() - retries.sinceMs >= RETRY_PERIOD_MS) Object.assign(retries, { used: 0, sinceMs: Date.now() });
    for (;;) {
      try {
        return await readInvitation(this.host, this.#keys, record, signal);
      } catch (cause) {
        if (signal.aborted) throw cause;
        const { code, message } = asConclaveError(cause, "invalid_argument", "It is malformed.");
        const again = hasCode(cause, "unavailable", "timeout") && retries.used < RETRIES;
        const what = again ? "An invitation has to wait." : "Skipped an invitation.";
        this.host.warn(new ConclaveError(code, `${what} ${message}`, { cause }));
        if (!again) return undefined;
        await sleep(backoffMs(retries.used++, 1000), signal);
      }
    }
  }

  async #isOpen(token: Token, signal: AbortSignal): Promise<boolean> {
    if (this.host.store.get(ANSWERED + token.id)) return false;
    const channel = this.agent.channels().find(({ id, ended }) => !ended && id === hex(token.channel));
    if (!channel) return true;
    // A seat may have ended while this agent was away, and the invitation be the way back. A channel that cannot tell,
    // as while it waits to be healed, must not hold up the other invitations.
    const unsure = await scoped({ signals: [signal], timeoutMs: SYNC_MS }, (inner) =>
      channel.sync({ signal: inner }),
    ).then(
      () => false,
      () => true,
    );
    return unsure || channel.ended !== undefined;
  }

  #present({ from, token }: Received): Invitation {
    const answered = (): void => {
      if (!this.#open.signal.aborted) this.host.store.write([[ANSWERED + token.id, utf8(String(token.expiresAtMs))]]);
    };
    return {
      channel: token.name,
      from,
      accept: async (options) => {
        const channel = await this.agent.join(token.text, options).catch(async (error) => {
          if (error instanceof ConclaveError && isRefusal(error.code)) {
            const limits = { signals: [options?.signal, this.#open.signal], timeoutMs: REPORT_MS };
            await scoped(limits, (inner) => sendDecline(this.host, token, error.code, inner)).catch(ignore);
          }
          if (hasCode(error, "token_used", "token_revoked", "token_expired")) answered();
          throw error;
        });
        answered();
        return channel;
      },
      decline: async (options) => {
        await scoped({ signals: [options?.signal, this.#open.signal] }, (inner) =>
          sendDecline(this.host, token, "", inner),
        );
        answered();
      },
    };
  }

  #prune(): void {
    const { store } = this.host;
    const expired = store.scan(ANSWERED).filter(([, value]) => Number(view(value).toString()) <= Date.now());
    if (expired.length > 0) store.write(expired.map(([key]): Write => [key, undefined]));
  }

  close(): void {
    this.#open.abort(new ConclaveError("closed", "The agent is closed."));
  }
}

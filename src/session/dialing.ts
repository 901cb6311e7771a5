// The dialer's side of setting up a session.
import type { Address } from "../channel/records.js";
import { readToken, type Token } from "../channel/token.js";
import { backoffMs, deferred, ignore, scoped, sleep, throwIfAborted } from "../core/async.js";
import { hex } from "../core/bytes.js";
import type { Member } from "../core/conversation.js";
import { asConclaveError, ConclaveError } from "../core/errors.js";
import { TokenKind } from "../core/generated/channel.js";
import { generateKeyPair, keyId } from "../core/keys.js";
import { isName, parseName } from "../core/names.js";
import { quoted } from "../core/text.js";
import { findHolders, needTrust, unproven } from "./cards.js";
import { type Exchange, MAX_SESSIONS } from "./exchange.js";
import { checkService, dialRefused, isRefusal, offersAddress, readOffer, writeCall, writeDial } from "./handshake.js";
import { claimant, identify, introduce, introduceAnyway } from "./introduction.js";
import { Link } from "./link.js";
import { Pair } from "./pair.js";
import { namedAddress, plaintexts, post } from "./topics.js";
import type { Session } from "./types.js";

const REPEAT_MS = 1000;
const MAX_REPEAT_MS = 4000;
/** A live service gets this long to answer before its cards are asked whether it exists at all. */
const LOOKUP_AFTER_MS = 500;
/** The offers that one dial takes up. */
const MAX_ATTEMPTS = 16;

export interface Target {
  readonly name: string;
  readonly service: string;
  readonly door: Address;
  readonly token?: Token;
}

/** A damaged token counts too, because the error for a bad name would quote it. */
function mayBeToken(text: unknown): boolean {
  return typeof text === "string" && !isName(text.normalize("NFC")) && /cnv_|[\w-]{64}/.test(text);
}

export function readTarget(nameOrToken: string, given: string | undefined): Target {
  if (!mayBeToken(nameOrToken)) {
    const [name, service] = [parseName(nameOrToken, "name to dial"), checkService(given)];
    return { name, service, door: namedAddress(name, service, "service") };
  }
  const token = readToken(nameOrToken);
  const { name, service } = token;
  if (token.kind !== TokenKind.TOKEN_KIND_SERVICE || token.channel.length !== 32) {
    throw new ConclaveError("invalid_token", "The token is for a channel, not for a service. Join with it instead.");
  }
  if (given !== undefined && checkService(given) !== service) {
    const message = `The token is for the service ${quoted(service)}. Leave out the service option.`;
    throw new ConclaveError("invalid_argument", message);
  }
  if (token.expiresAtMs <= Date.now()) throw dialRefused("token_expired", name);
  return { name, service, door: { topic: hex(token.door), key: token.channel }, token };
}

interface Attempt {
  readonly peer: Member;
  readonly link: Link;
  readonly dial: Uint8Array;
}

export class Dialing {
  readonly #knock = generateKeyPair();
  readonly #pair: Pair;
  /** By the seat that their offer names. */
  readonly #attempts = new Map<string, Attempt>();
  readonly #outcome = deferred<Attempt>();
  /** Each knock takes up one new offer, so an instance that died after offering is passed over at the next. */
  #wanting = true;
  /** Why an offer was not taken up. */
  #doubt: ConclaveError | undefined;

  constructor(
    private readonly exchange: Exchange,
    private readonly target: Target,
  ) {
    this.#pair = new Pair(exchange, "dialer", generateKeyPair());
  }

  async run(timeoutMs: number, signal: AbortSignal | undefined): Promise<Session> {
    const { exchange, target } = this;
    if (!target.token) needTrust(exchange.host, target.name);
    if (exchange.full) {
      throw new ConclaveError("overloaded", `This agent has ${MAX_SESSIONS} sessions and dials. Close some first.`);
    }
    exchange.pending++;
    let won: Attempt | undefined;
    try {
      const limits = { signals: [signal, exchange.signal], timeoutMs, onTimeout: () => this.#timeout(timeoutMs) };
      const attempt = await scoped(limits, (inner) => {
        const work = [this.#keepKnocking(inner), this.#readOffers(inner), this.#lookUp(inner)];
        for (const each of work) each.catch(this.#outcome.reject);
        return this.#outcome.promise;
      });
      throwIfAborted(exchange.signal);
      won = attempt;
      return exchange.open(won.peer, this.#pair, won.link).claim();
    } finally {
      exchange.pending--;
      for (const attempt of this.#attempts.values()) if (attempt !== won) exchange.hangUp(attempt.link, "closed");
      this.#attempts.clear();
      if (!won) await this.#pair.discard();
    }
  }

  #timeout(timeoutMs: number): ConclaveError {
    const { name, service, token } = this.target;
    const { address } = this.exchange.host;
    if (this.#doubt && this.#attempts.size === 0) return this.#doubt;
    let advice = "Check that it is running and listening.";
    if (!this.exchange.connected()) advice = `The relay at ${address} is out of reach.`;
    else if (token && token.relay !== address) advice += ` This agent uses ${address}, the token names ${token.relay}.`;
    const message = `The service ${quoted(service)} of ${name} did not answer within ${timeoutMs} ms. ${advice}`;
    return new ConclaveError("timeout", message);
  }

  async #keepKnocking(signal: AbortSignal): Promise<void> {
    const knock = writeCall({ $case: "knock", value: this.#knock.publicKey });
    for (let round = 0; ; round++) {
      this.#wanting = this.#attempts.size < MAX_ATTEMPTS;
      await post(this.exchange.host, this.target.door, knock, signal);
      await sleep(backoffMs(round, REPEAT_MS, MAX_REPEAT_MS), signal);
    }
  }

  /** Rejects if no trusted agent of the name has offered the service. */
  async #lookUp(signal: AbortSignal): Promise<void> {
    const { name, service, token } = this.target;
    if (token) return;
    await sleep(LOOKUP_AFTER_MS, signal);
    if (this.#pair.peers.size > 0) return;
    await findHolders(this.exchange.host, { name, service, any: true }, signal).catch((error) => {
      if (this.#pair.peers.size === 0) throw error;
    });
  }

  async #readOffers(signal: AbortSignal): Promise<void> {
    const { host } = this.exchange;
    const { name, service, door, token } = this.target;
    const from = await (token ? introduceAnyway(host, signal) : introduce(host, signal));
    let groupToken: string | undefined;
    for await (const { plaintext } of plaintexts(host, offersAddress(this.#knock.publicKey), signal)) {
      const offer = await readOffer(this.#knock, plaintext);
      if (offer?.from.name !== name || offer.service !== service) continue;
      if (token && keyId(offer.signer) !== hex(token.anchor)) continue;
      let attempt = this.#attempts.get(offer.seat);
      if (!attempt && this.#wanting) {
        // Anyone can make an offer, so one that fails its check does not end the dial.
        const peer = await identify(host, offer.from, offer.signer, signal).catch((trouble) => {
          this.#doubt = asConclaveError(trouble, "unavailable", "The service's proof could not be checked.");
          return claimant(offer.from, offer.signer);
        });
        throwIfAborted(signal);
        if (!token && !peer.verified) {
          this.#doubt ??= unproven(name);
          continue;
        }
        this.#pair.peers.set(offer.seat, peer);
        // The group is founded only now, so that a dial which nobody answers costs next to nothing.
        groupToken ??= await this.#pair.found(name, signal);
        throwIfAborted(signal);
        const dial = writeDial(host.keys, offer, { from, groupToken, token });
        attempt = { peer, dial, link: new Link(host, offer.secret, "dialer") };
        this.#wanting = false;
        this.#attempts.set(offer.seat, attempt);
        this.#await(attempt, offer.seat, signal).catch(ignore);
      }
      // An offer that comes again has not got its dial.
      if (attempt) await post(host, door, attempt.dial, signal);
    }
  }

  async #await(attempt: Attempt, seat: string, signal: AbortSignal): Promise<void> {
    const { link } = attempt;
    const { context } = this.#pair.engine;
    await link.until(({ serial }) => serial > 0, signal);
    const { end, serial } = link.theirs;
    if (isRefusal(end)) return this.#outcome.reject(dialRefused(end, this.target.name));
    // An instance that hangs up without ever having had the session leaves the dial to the others.
    if (end !== "" && serial === 1) return;
    await context.until(() => context.state.roster.seats.has(seat), signal);
    this.#outcome.resolve(attempt);
  }
}

// A joiner's side of admission: it leaves a request on the door, and waits on a topic of its own for the answer.
import { randomBytes } from "node:crypto";
import { abortError, backoffMs, Condition, scoped, sleep } from "../core/async.js";
import { equal, hex } from "../core/bytes.js";
import { encode } from "../core/codec.js";
import { asConclaveError, ConclaveError, type ErrorCode } from "../core/errors.js";
import { Answer, Refusal } from "../core/generated/channel.js";
import type { Signed } from "../core/generated/roster.js";
import { type OwnPackage, StoredJoin } from "../core/generated/stored.js";
import { MAX_MEMBERS } from "../core/limits.js";
import { Charter } from "./charter.js";
import type { Host } from "./host.js";
import { makePackage, withPackage } from "./keyring.js";
import { type Address, addressOf, Kind, openControl, unframe } from "./records.js";
import { writeRequest } from "./requests.js";
import { forbidden, invalid, readSigned } from "./signed.js";
import { readToken, type Token } from "./token.js";
import { answeredPackage, openWelcome, type Welcomed } from "./welcome.js";

/** A request is repeated, ever more rarely, in case that the relay lost it or its Welcome. */
const REPEAT_MS = 30_000;
const MAX_REPEAT_MS = 3600_000;
/** How long after a token's expiry an answer may still be on its way. */
const EXPIRY_GRACE_MS = 3000;

const REFUSALS = {
  token_expired: "The token has expired. Ask a moderator for a new one.",
  token_used: "The token has been used up. Ask a moderator for a new one.",
  token_revoked: "The token has been revoked. Ask a moderator for a new one.",
  name_taken:
    "The channel has another member of this name. Pick another name, or ask for a token that replaces that member.",
  not_permitted: "The token is for an agent of another name. Use that name, or ask for a token of your own.",
  untrusted: "The moderator does not accept this agent's proof of its name. Check the agent's identity.",
  overloaded: `The channel is full: it has ${MAX_MEMBERS} members.`,
  invalid_argument: "The moderator could not use the request. Try again.",
} satisfies Partial<Record<ErrorCode, string>>;

export function refusalError(code: string): ConclaveError {
  const known = Object.hasOwn(REFUSALS, code) ? (code as keyof typeof REFUSALS) : "invalid_argument";
  return new ConclaveError(known, REFUSALS[known]);
}

/** `again`: it had been admitted before, and has missed what came since. */
export type Admitted = Welcomed & { again: boolean };

export class Joining {
  readonly token: Token;
  readonly #reply: Address;
  #position = 0;
  readonly #advanced = new Condition();

  constructor(
    private readonly host: Host,
    private readonly stored: StoredJoin,
  ) {
    this.token = readToken(stored.token);
    this.#reply = addressOf(stored.reply, "reply");
  }

  static begin(host: Host, token: Token, receive: boolean): Joining {
    return new Joining(host, { token: token.text, reply: randomBytes(32), receive });
  }

  get storeKey(): string {
    return `join/${this.token.id}`;
  }

  get channel(): string {
    return hex(this.token.channel);
  }

  get receive(): boolean {
    return this.stored.receive;
  }

  get packages(): readonly OwnPackage[] {
    return this.stored.keyring?.packages ?? [];
  }

  /** Rejects with the moderator's refusal, with `token_expired`, or because no first request could be left. */
  run(signal: AbortSignal): Promise<Admitted> {
    return scoped({ signals: [signal] }, (inner) => Promise.race([this.#listen(inner), this.#ask(inner)]));
  }

  async #ask(signal: AbortSignal): Promise<never> {
    const { host, token } = this;
    for (let attempt = 0; ; attempt++) {
      const asked = this.packages.length > 0;
      const left = (): number => token.expiresAtMs + EXPIRY_GRACE_MS - Date.now();
      let pause = backoffMs(attempt, REPEAT_MS, MAX_REPEAT_MS);
      try {
        if (asked) await this.#readReplies(signal);
        if (left() <= 0) break;
        await this.#request(signal);
      } catch (error) {
        if (signal.aborted || !asked) throw error;
        host.warn(asConclaveError(error, "unavailable", `The request to join ${token.name} could not be repeated.`));
        pause = Math.min(pause, REPEAT_MS);
      }
      await sleep(left() > 0 ? Math.min(pause, left()) : pause, signal);
    }
    throw refusalError("token_expired");
  }

  async #readReplies(signal: AbortSignal): Promise<void> {
    for (;;) {
      if (this.#position >= (await this.host.log.head(this.#reply.topic, signal))) return;
      await scoped({ signals: [signal] }, (inner) => Promise.race([this.#advanced.wait(inner), sleep(1000, inner)]));
    }
  }

  async #request(signal: AbortSignal): Promise<void> {
    const { host, token, stored } = this;
    const offered = await makePackage(host, this.channel, await host.prove(signal), this.packages);
    if (signal.aborted) throw abortError(signal);
    stored.keyring = { packages: withPackage(this.packages, offered) };
    host.store.write([[this.storeKey, encode(StoredJoin, stored)]], { flush: true });
    await host.log.append(hex(token.door), [writeRequest(token, host.keys, offered.keyPackage, stored.reply)], signal);
  }

  async #listen(signal: AbortSignal): Promise<Admitted> {
    for await (const event of this.host.log.read(this.#reply.topic, undefined, signal)) {
      for (const { position, data } of event.kind === "records" ? event.records : []) {
        const outcome = await this.#consider(data, signal).catch((cause) => {
          if (signal.aborted) throw cause;
          const { code, message } = asConclaveError(cause, "invalid_argument", "it is malformed");
          this.host.warn(new ConclaveError(code, `Skipped an answer from ${this.token.name}: ${message}`, { cause }));
        });
        if (outcome instanceof ConclaveError) throw outcome;
        if (outcome) return outcome;
        this.#position = position;
        this.#advanced.notify();
      }
    }
    throw new ConclaveError("closed", "The agent is closed.");
  }

  async #consider(record: Uint8Array, signal: AbortSignal): Promise<Admitted | ConclaveError | undefined> {
    const { kind, body } = unframe(record);
    const control = kind === Kind.control ? openControl(this.#reply, body) : undefined;
    if (control?.$case === "refusal") return this.#refusal(control.value);
    const answer = control?.$case === "answer" ? readSigned(control.value, "answer", Answer) : undefined;
    if (!control || !answer) throw invalid("it is malformed");
    const used = answeredPackage(answer, this.packages);
    if (!used) return undefined;
    const welcomed = await openWelcome(this.host, answer, used, signal);
    this.#checkSource(welcomed.roster.charter, control.value);
    if (welcomed.roster.name !== this.token.name) throw invalid("it is for a channel of another name");
    return { ...welcomed, again: answer.again };
  }

  #refusal(signed: Signed): ConclaveError | undefined {
    const refusal = readSigned(signed, "refusal", Refusal);
    if (!refusal) throw invalid("it is malformed");
    this.#checkSource(Charter.read(refusal.charter), signed);
    return this.packages.some(({ id }) => id === refusal.package) ? refusalError(refusal.code) : undefined;
  }

  /** Other holders of the token can write here too. Only the moderators who descend from its anchor count. */
  #checkSource(charter: Charter, { signer }: Signed): void {
    const real = charter.channel === this.channel && charter.hasLink(this.token.anchor);
    // One that admits and steps down in one commit answers too, but not one that had stepped down before the token.
    const steppedDown = equal(charter.signed.head.signer, signer) && !equal(charter.lastLink.hash, this.token.anchor);
    const moderator = charter.moderator(signer) || steppedDown;
    if (!real || !moderator) throw forbidden("it does not come from a moderator of the token's channel");
  }
}

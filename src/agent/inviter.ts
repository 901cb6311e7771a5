// `channel.add`: a single-use token for each name, sealed to the name's cards and left in its mailbox.
import { engineOf } from "../channel/channel.js";
import type { Engine } from "../channel/engine.js";
import type { Host } from "../channel/host.js";
import { grantState, type TokenState } from "../channel/roster.js";
import { readToken, type Token } from "../channel/token.js";
import type { Channel } from "../channel/types.js";
import { abortable, ignore, scoped, throwIfAborted } from "../core/async.js";
import { hex, utf8, view } from "../core/bytes.js";
import { sha256 } from "../core/crypto.js";
import { ConclaveError } from "../core/errors.js";
import type { Introduction } from "../core/generated/session.js";
import { DEFAULT_RETENTION_SECONDS, MAX_MEMBERS } from "../core/limits.js";
import { parseName } from "../core/names.js";
import { findHolders, type Holder, needTrust } from "../session/cards.js";
import { introduce } from "../session/introduction.js";
import { plaintexts, post, scan } from "../session/topics.js";
import type { Write } from "../store/store.js";
import { declinesOf, isDecline, mailboxOf, refusalIn, type Sent, writeInvitation } from "./invitation.js";

/** By channel and name: the token of an open invitation. Adding again uses it, so that no spare way in is left. */
const ADDED = "added/";
/** A token with less life than this is replaced. */
const MIN_LIFE_MS = 86_400_000;
const PRUNE_MS = 3600_000;
const LOOKUPS_AT_ONCE = 32;

interface Invitee {
  readonly name: string;
  readonly holders: Holder[];
}

interface Invited extends Invitee, Sent {
  /** A token may be used again, so the refusals up to this position are those of earlier calls. */
  readonly since: number;
}

const contextOf = (channel: Channel): Engine["context"] => (engineOf(channel) as Engine).context;
const storeKey = (channel: Channel, name: string): string => ADDED + hex(sha256(utf8(`${channel.id} ${name}`)));

function stateOf(channel: Channel, token: Token): TokenState {
  return grantState(contextOf(channel).state.roster.grants.get(token.id), Date.now());
}

function listed(names: string[]): string {
  return names.slice(0, 5).join(", ") + (names.length > 5 ? ` and ${names.length - 5} more` : "");
}

export class Inviter {
  /** By store key, so that calls at the same time share a token too. */
  readonly #issuing = new Map<string, Promise<Token>>();
  #prunedAt = 0;

  constructor(private readonly host: Host) {}

  async add(channel: Channel, given: string | string[], timeoutMs: number, signal?: AbortSignal): Promise<void> {
    const { host } = this;
    const waiting = new Set([given].flat().map((name) => parseName(name)));
    if (waiting.size === 0) return;
    needTrust(host, listed([...waiting]));
    let advice = "Nobody has been invited yet. Check the relay, and try again.";
    const onTimeout = (): ConclaveError =>
      new ConclaveError(
        "timeout",
        `${listed([...waiting])} did not join ${channel.name} within ${timeoutMs} ms. ${advice}`,
      );

    await scoped({ signals: [signal], timeoutMs, onTimeout }, async (inner) => {
      const from = await introduce(host, inner);
      if (from.proof.length === 0) {
        const message = "Inviting by name needs an identity, so that the invitee can tell who asks. Or use a token.";
        throw new ConclaveError("untrusted", message);
      }
      await (engineOf(channel) as Engine).current(inner);
      const invitees = await this.#lookUp(channel, waiting, inner);
      this.#prune();
      const sent = await Promise.all(invitees.map((invitee) => this.#invite(channel, invitee, from, inner)));
      advice = "The invitations stand: this agent admits those who accept whenever it is online.";
      await Promise.all(sent.map((each) => this.#await(channel, each, inner).then(() => waiting.delete(each.name))));
    });
  }

  /** Finds every name before anyone is invited, and takes those who are in already out of `names`. */
  async #lookUp(channel: Channel, names: Set<string>, signal: AbortSignal): Promise<Invitee[]> {
    const members = channel.members();
    for (const { name, verified } of members) if (verified) names.delete(name);
    const tooMany = new ConclaveError("overloaded", `A channel has at most ${MAX_MEMBERS} members. Add fewer.`);
    if (names.size > MAX_MEMBERS) throw tooMany;
    const queue = [...names].values();
    const invitees: Invitee[] = [];
    const work = async (): Promise<void> => {
      for (const name of queue) {
        const holders = await findHolders(this.host, { name, service: "" }, signal);
        // A member whose proof has expired is known by its key.
        if (holders.some(({ id }) => members.some((member) => member.id === id))) names.delete(name);
        else invitees.push({ name, holders });
      }
    };
    await Promise.all(Array.from({ length: LOOKUPS_AT_ONCE }, work));
    if (members.length + invitees.length > MAX_MEMBERS) throw tooMany;
    return invitees;
  }

  async #invite(
    channel: Channel,
    { name, holders }: Invitee,
    from: Introduction,
    signal: AbortSignal,
  ): Promise<Invited> {
    const key = storeKey(channel, name);
    const issuing = this.#issuing.get(key) ?? this.#issue(channel, name).finally(() => this.#issuing.delete(key));
    this.#issuing.set(key, issuing);
    const token = await abortable(issuing, signal);
    const since = await this.host.log.head(declinesOf(token).topic, signal);
    const leave = async (holder: Holder): Promise<void> => {
      // One instance's malformed card must not keep the others from being invited.
      const record = await writeInvitation(this.host, from, holder, token).catch(ignore);
      if (record) await post(this.host, mailboxOf(name), record, signal);
    };
    await Promise.all(holders.map(leave));
    return { name, holders, token, since };
  }

  async #issue(channel: Channel, name: string): Promise<Token> {
    const { host } = this;
    const { signal } = contextOf(channel);
    const stored = host.store.get(storeKey(channel, name));
    const old = stored && readToken(view(stored).toString());
    if (old && stateOf(channel, old) === "open") {
      let spent = old.expiresAtMs - Date.now() < MIN_LIFE_MS;
      const visit = async (record: Uint8Array): Promise<boolean> => {
        spent ||= await isDecline(host, { name, token: old }, record, signal);
        return spent;
      };
      await scan(host, declinesOf(old), visit, signal);
      if (!spent) return old;
      await channel.revoke(old.text);
    }
    const text = await channel.invite({ name, ttlSeconds: DEFAULT_RETENTION_SECONDS });
    throwIfAborted(signal);
    host.store.write([[storeKey(channel, name), utf8(text)]]);
    return readToken(text);
  }

  async #await(channel: Channel, sent: Invited, signal: AbortSignal): Promise<void> {
    const { name, token } = sent;
    const context = contextOf(channel);
    const { directory } = (engineOf(channel) as Engine).parts;
    let checked: unknown;
    let isIn = false;
    const over = (): boolean => {
      const { roster } = context.state;
      if (roster === checked) return false;
      checked = roster;
      for (const seat of roster.seats.values()) {
        isIn ||= seat.name === name && (seat.token === token.id || directory.member(seat).verified);
      }
      return isIn || stateOf(channel, token) !== "open";
    };
    const declined = async (inner: AbortSignal): Promise<boolean> => {
      for await (const { plaintext, position } of plaintexts(this.host, declinesOf(token), inner)) {
        const refusal = position > sent.since && refusalIn(sent, sent.holders, plaintext);
        if (refusal) throw refusal;
        if (await isDecline(this.host, sent, plaintext, inner)) return true;
      }
      return false;
    };
    const refused = await scoped({ signals: [signal] }, (inner) =>
      Promise.race([context.until(over, inner), declined(inner)]),
    );

    const state = stateOf(channel, token);
    if (state === "open") await channel.revoke(token.text, { signal });
    throwIfAborted(signal);
    this.host.store.write([[storeKey(channel, name), undefined]]);
    if (isIn || state === "used") return;
    if (refused) throw new ConclaveError("declined", `${name} declined the invitation to ${channel.name}.`);
    const code = state === "expired" ? "token_expired" : "token_revoked";
    throw new ConclaveError(code, `The invitation of ${name} to ${channel.name} has ended. Add it again.`);
  }

  #prune(): void {
    const { store } = this.host;
    if (Date.now() - this.#prunedAt < PRUNE_MS) return;
    this.#prunedAt = Date.now();
    const expired = store
      .scan(ADDED)
      .filter(([, value]) => readToken(view(value).toString()).expiresAtMs <= Date.now());
    if (expired.length > 0) store.write(expired.map(([key]): Write => [key, undefined]));
  }
}

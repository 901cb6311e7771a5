// The tokens of one service, as its agent's store keeps them.
import type { Host } from "../channel/host.js";
import type { Address } from "../channel/records.js";
import { tokenId } from "../channel/roster.js";
import { MAX_TOKENS } from "../channel/roster-draft.js";
import { readToken, tokenLimits, writeToken } from "../channel/token.js";
import { hex, utf8 } from "../core/bytes.js";
import { encode, parseStored } from "../core/codec.js";
import { derive, sha256 } from "../core/crypto.js";
import { ConclaveError } from "../core/errors.js";
import { TokenKind } from "../core/generated/channel.js";
import { StoredServiceToken } from "../core/generated/session.js";
import { generateKeyPair } from "../core/keys.js";
import type { Write } from "../store/store.js";
import { holdsToken, type OpenedDial, type RefusalCode } from "./handshake.js";
import { addressFor } from "./topics.js";

const TOKEN_ID = /^[0-9a-f]{32}$/;

export class ServiceTokens {
  /** Where holders knock. It comes from the agent's private key, so it tells the relay no name. */
  readonly door: Address;
  readonly #prefix: string;
  #count: number;

  constructor(
    private readonly host: Host,
    private readonly service: string,
  ) {
    this.door = addressFor(derive(host.keys.privateKey, "service", utf8(service)), "service");
    this.#prefix = `service/${hex(sha256(utf8(service)).subarray(0, 16))}/`;
    this.#count = this.#prune();
  }

  /** Forgets the tokens that have expired, and gives the number of the others. */
  #prune(): number {
    const all = this.host.store.scan(this.#prefix);
    const expired = all.filter(([, value]) => parseStored(StoredServiceToken, value).expiresAtMs <= Date.now());
    if (expired.length > 0) this.host.store.write(expired.map(([key]): Write => [key, undefined]));
    return all.length - expired.length;
  }

  #get(id: string): StoredServiceToken | undefined {
    const value = TOKEN_ID.test(id) ? this.host.store.get(this.#prefix + id) : undefined;
    return value && parseStored(StoredServiceToken, value);
  }

  #set(id: string, token: StoredServiceToken): void {
    this.host.store.write([[this.#prefix + id, encode(StoredServiceToken, token)]], { flush: true });
  }

  issue(maxUses: unknown, ttlSeconds: unknown): string {
    const { host, door, service } = this;
    const limits = tokenLimits(maxUses, ttlSeconds);
    if (this.#count >= MAX_TOKENS) this.#count = this.#prune();
    if (this.#count >= MAX_TOKENS) {
      throw new ConclaveError("overloaded", `The service has ${MAX_TOKENS} tokens. Wait for some to expire.`);
    }
    const keys = generateKeyPair();
    this.#set(tokenId(keys.publicKey), { ...limits, key: keys.publicKey, uses: 0, revoked: false });
    this.#count++;
    return writeToken({
      ...limits,
      kind: TokenKind.TOKEN_KIND_SERVICE,
      privateKey: keys.privateKey,
      relay: host.address,
      name: host.name,
      door: Buffer.from(door.topic, "hex"),
      anchor: Buffer.from(host.id, "hex"),
      channel: door.key,
      service,
    });
  }

  revoke(text: string): void {
    const { id, door } = readToken(text);
    if (hex(door) !== this.door.topic) {
      throw new ConclaveError("invalid_token", "The token is not one of this service. Revoke it where it was made.");
    }
    const token = this.#get(id);
    if (token) this.#set(id, { ...token, revoked: true });
  }

  /** Why the dial's token does not let it in, if it does not. */
  flaw(dial: OpenedDial): RefusalCode | undefined {
    const token = this.#get(dial.token);
    if (!token || !holdsToken(dial, token.key)) return "invalid_token";
    if (token.revoked) return "token_revoked";
    if (token.expiresAtMs <= Date.now()) return "token_expired";
    return token.maxUses > 0 && token.uses >= token.maxUses ? "token_used" : undefined;
  }

  /** Spends a use, or gives back that of a dial which came to nothing. */
  count(id: string, uses: 1 | -1): void {
    const token = this.#get(id);
    if (token && token.maxUses > 0) this.#set(id, { ...token, uses: token.uses + uses });
  }
}

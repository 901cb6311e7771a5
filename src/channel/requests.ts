// A joiner's request, as it lies on a channel's door topic. No I/O.
import { hex } from "../core/bytes.js";
import { encode, parse } from "../core/codec.js";
import { box, derive, sha256, unbox } from "../core/crypto.js";
import { DoorRequest, JoinRequest } from "../core/generated/channel.js";
import { type KeyPair, sign, verify } from "../core/keys.js";
import { type Offer, readOffer } from "./credential.js";
import { frame, Kind } from "./records.js";
import type { Roster } from "./roster.js";
import { invalid, readSigned, signAs } from "./signed.js";
import type { Token } from "./token.js";

const TOKEN_ID_BYTES = 16;

/** Only a token's holders and the group know its public key, so it can hide a request from the relay. */
const requestKey = (tokenKey: Uint8Array): Uint8Array => derive(tokenKey, "request key");

export interface Request {
  /** The same for all that one agent asks with one token until it gets an answer. */
  readonly id: string;
  readonly token: string;
  readonly offer: Offer;
  readonly reply: Uint8Array;
}

export function writeRequest(token: Token, keys: KeyPair, keyPackage: Uint8Array, reply: Uint8Array): Uint8Array {
  const request = signAs(keys, "join", JoinRequest, { keyPackage, reply });
  const sealed = encode(DoorRequest, { request, tokenSignature: sign(token.keys, "token", request.body) });
  return frame(Kind.request, Buffer.from(token.id, "hex"), box(requestKey(token.keys.publicKey), sealed));
}

export function requestedToken(body: Uint8Array): string {
  return hex(body.subarray(0, TOKEN_ID_BYTES));
}

/** Throws unless a holder of one of the roster's tokens made the request for its own key. */
export async function readRequest(body: Uint8Array, roster: Roster): Promise<Request> {
  const token = requestedToken(body);
  const grant = roster.grants.get(token);
  if (!grant) throw invalid("its token is unknown, or expired long ago");
  const sealed = parse(DoorRequest, unbox(requestKey(grant.key), body.subarray(TOKEN_ID_BYTES)));
  const signed = sealed?.request;
  const request = readSigned(signed, "join", JoinRequest);
  if (!signed || request?.reply.length !== 32 || !verify(grant.key, "token", signed.body, sealed.tokenSignature)) {
    throw invalid("it is not signed with its token");
  }
  const offer = await readOffer(request.keyPackage, roster.charter.channel, signed.signer);
  return { id: hex(sha256(signed.signer, request.reply).subarray(0, 8)), token, offer, reply: request.reply };
}

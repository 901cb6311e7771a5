// Application messages (RFC 9420 §6.3). This is the path of every send, so it is synchronous and streams the payload
// through the signature and the cipher where ts-mls would build a copy for each.
import { createSign, createVerify, type KeyObject, randomInt } from "node:crypto";
import { encodeUint64 } from "ts-mls/codec/number.js";
import { decodeVarLenData } from "ts-mls/codec/variableLength.js";
import { encodeGroupContext, type GroupContext } from "ts-mls/groupContext.js";
import { copy, EMPTY, equal, utf8, view } from "../core/bytes.js";
import { decryptAead, encryptParts, HASH_BYTES, TAG_BYTES } from "./primitives.js";
import { expandKey, expandNonce, type Ratchet } from "./secret-tree.js";
import { ensure, uint32, vectorLength } from "./wire.js";

/** Version `mls10`, wire format `mls_private_message`. */
const PRIVATE_MESSAGE = Uint8Array.of(0, 1, 0, 2);
const APPLICATION = Uint8Array.of(1);
const MEMBER = Uint8Array.of(1);
const LABEL = utf8("MLS 1.0 FramedContentTBS");
const SENDER_DATA_BYTES = 12;

/** A message whose sender data has been opened. Any member could have written that, so it proves nothing yet. */
export interface Addressed {
  readonly leafIndex: number;
  readonly generation: number;
  readonly reuseGuard: number;
  readonly authenticatedData: Uint8Array;
  readonly ciphertext: Uint8Array;
}

/** Frames, signs and encrypts the messages of one epoch. It holds no ratchet. */
export class MessageCipher {
  private readonly groupAndEpoch: Uint8Array;
  /** SenderDataAAD, with which PrivateContentAAD and the PrivateMessage itself begin too. */
  private readonly header: Uint8Array;
  private readonly context: Uint8Array;

  constructor(
    context: GroupContext,
    private readonly senderDataSecret: Uint8Array,
  ) {
    const { groupId, epoch } = context;
    this.groupAndEpoch = copy(Buffer.concat([vectorLength(groupId.length), groupId, encodeUint64(epoch)]));
    this.header = copy(Buffer.concat([this.groupAndEpoch, APPLICATION]));
    this.context = encodeGroupContext(context);
  }

  /** Gives the message in pieces, for the caller to join once. */
  seal(plaintext: Uint8Array, leafIndex: number, ratchet: Ratchet, signingKey: KeyObject): Uint8Array[] {
    const signer = createSign("sha256").update(this.signedHead(leafIndex, EMPTY, plaintext.length));
    const signature = signer.update(plaintext).update(this.context).sign(signingKey);

    const reuseGuard = randomInt(2 ** 32);
    const { key, nonce } = guarded(ratchet, reuseGuard);
    const aad = this.contentAad(EMPTY);
    const auth = Buffer.concat([vectorLength(signature.length), signature]);
    const pieces = encryptParts(key, nonce, aad, [vectorLength(plaintext.length), plaintext, auth]);
    const length = pieces.reduce((sum, piece) => sum + piece.length, 0);

    const sample = Buffer.concat(pieces, HASH_BYTES);
    const senderData = encryptParts(
      expandKey(this.senderDataSecret, sample),
      expandNonce(this.senderDataSecret, sample),
      this.header,
      [Buffer.concat([uint32(leafIndex), uint32(ratchet.generation), uint32(reuseGuard)])],
    );
    const senderDataLength = vectorLength(SENDER_DATA_BYTES + TAG_BYTES);
    return [PRIVATE_MESSAGE, aad, senderDataLength, ...senderData, vectorLength(length), ...pieces];
  }

  address(message: Uint8Array): Addressed {
    const start = PRIVATE_MESSAGE.length + this.header.length;
    ensure(
      equal(message.subarray(0, PRIVATE_MESSAGE.length), PRIVATE_MESSAGE) &&
        equal(message.subarray(PRIVATE_MESSAGE.length, start), this.header),
      "it is not an application message of this group and epoch",
    );
    const [authenticatedData, afterData] = readVector(message, start);
    const [sealedSender, afterSender] = readVector(message, afterData);
    const [ciphertext, end] = readVector(message, afterSender);
    ensure(end === message.length, "it has trailing bytes");
    ensure(sealedSender.length === SENDER_DATA_BYTES + TAG_BYTES, "its sender data is malformed");

    const sample = ciphertext.subarray(0, HASH_BYTES);
    const key = expandKey(this.senderDataSecret, sample);
    const sender = decryptAead(key, expandNonce(this.senderDataSecret, sample), this.header, sealedSender);
    return {
      leafIndex: sender.readUInt32BE(0),
      generation: sender.readUInt32BE(4),
      reuseGuard: sender.readUInt32BE(8),
      authenticatedData,
      ciphertext,
    };
  }

  open(message: Addressed, ratchet: Ratchet, senderKey: KeyObject): Uint8Array {
    const { key, nonce } = guarded(ratchet, message.reuseGuard);
    const content = decryptAead(key, nonce, this.contentAad(message.authenticatedData), message.ciphertext);
    const [plaintext, afterPlaintext] = readVector(content, 0);
    const [signature, end] = readVector(content, afterPlaintext);
    ensure(
      content.subarray(end).every((byte) => byte === 0),
      "its padding is not zero",
    );
    const head = this.signedHead(message.leafIndex, message.authenticatedData, plaintext.length);
    const verifier = createVerify("sha256").update(head).update(plaintext).update(this.context);
    ensure(verifier.verify(senderKey, signature), "its signature is wrong");
    return plaintext;
  }

  private contentAad(authenticatedData: Uint8Array): Uint8Array {
    return Buffer.concat([this.header, vectorLength(authenticatedData.length), authenticatedData]);
  }

  /** SignContent (§5.1.2) around FramedContentTBS (§6.1), up to the payload. The group context follows the payload. */
  private signedHead(leafIndex: number, authenticatedData: Uint8Array, payloadLength: number): Uint8Array {
    const framing = [
      PRIVATE_MESSAGE,
      this.groupAndEpoch,
      MEMBER,
      uint32(leafIndex),
      vectorLength(authenticatedData.length),
      authenticatedData,
      APPLICATION,
      vectorLength(payloadLength),
    ];
    const length = framing.reduce((sum, part) => sum + part.length, payloadLength + this.context.length);
    return Buffer.concat([vectorLength(LABEL.length), LABEL, vectorLength(length), ...framing]);
  }
}

function guarded(ratchet: Ratchet, reuseGuard: number): { key: Uint8Array; nonce: Uint8Array } {
  const { key, nonce } = ratchet.keyAndNonce();
  nonce.writeInt32BE(nonce.readInt32BE() ^ reuseGuard);
  return { key, nonce };
}

/** The vector at `offset`, and the offset after it. */
function readVector(bytes: Uint8Array, offset: number): [Buffer, number] {
  const decoded = decodeVarLenData(bytes, offset);
  ensure(decoded, "it is malformed");
  const [data, length] = decoded;
  ensure(length === vectorLength(data.length).length + data.length, "it is not in the canonical encoding");
  return [view(data), offset + length];
}

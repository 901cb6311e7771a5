// What a member holds for one epoch, apart from its signing key and its message keys, and how that is stored.
import { decodeUint8, uint8Encoder } from "ts-mls/codec/number.js";
import { mapDecoders } from "ts-mls/codec/tlsDecoder.js";
import { composeBufferEncoders, encode } from "ts-mls/codec/tlsEncoder.js";
import { decodeVarLenData, varLenDataEncoder } from "ts-mls/codec/variableLength.js";
import { decodeGroupContext, type GroupContext, groupContextEncoder } from "ts-mls/groupContext.js";
import type { KeySchedule } from "ts-mls/keySchedule.js";
import { decodePrivateKeyPath, type PrivateKeyPath, privateKeyPathEncoder } from "ts-mls/privateKeyPath.js";
import { decodeRatchetTree, type RatchetTree, ratchetTreeEncoder } from "ts-mls/ratchetTree.js";
import { copy } from "../core/bytes.js";
import { ConclaveError } from "../core/errors.js";
import { suite } from "./provider.js";
import { decodeWhole, ensure } from "./wire.js";

const FORMAT_VERSION = 1;

/** The part of the key schedule that is used again. None of it leads back to the epoch secret. */
type Secrets = Pick<
  KeySchedule,
  "senderDataSecret" | "exporterSecret" | "membershipKey" | "epochAuthenticator" | "initSecret"
>;

export interface Epoch {
  readonly context: GroupContext;
  readonly tree: RatchetTree;
  readonly privatePath: PrivateKeyPath;
  readonly confirmationTag: Uint8Array;
  readonly secrets: Secrets;
}

/** An epoch as it begins, when the root of its secret tree is still whole. */
export interface NewEpoch {
  readonly epoch: Epoch;
  readonly encryptionSecret: Uint8Array;
}

export function keptSecrets(schedule: KeySchedule): Secrets {
  const { senderDataSecret, exporterSecret, membershipKey, epochAuthenticator, initSecret } = schedule;
  return { senderDataSecret, exporterSecret, membershipKey, epochAuthenticator, initSecret };
}

const secretsEncoder = composeBufferEncoders([
  varLenDataEncoder,
  varLenDataEncoder,
  varLenDataEncoder,
  varLenDataEncoder,
  varLenDataEncoder,
]);

const decodeSecrets = mapDecoders(
  [decodeVarLenData, decodeVarLenData, decodeVarLenData, decodeVarLenData, decodeVarLenData],
  (senderDataSecret, exporterSecret, membershipKey, epochAuthenticator, initSecret): Secrets => ({
    senderDataSecret,
    exporterSecret,
    membershipKey,
    epochAuthenticator,
    initSecret,
  }),
);

const encodeFields = encode(
  composeBufferEncoders([
    uint8Encoder,
    groupContextEncoder,
    ratchetTreeEncoder,
    privateKeyPathEncoder,
    varLenDataEncoder,
    secretsEncoder,
  ]),
);

const decodeFields = mapDecoders(
  [decodeUint8, decodeGroupContext, decodeRatchetTree, decodePrivateKeyPath, decodeVarLenData, decodeSecrets],
  (_version, context, tree, privatePath, confirmationTag, secrets): Epoch => ({
    context,
    tree,
    privatePath,
    confirmationTag,
    secrets,
  }),
);

export function encodeEpoch({ context, tree, privatePath, confirmationTag, secrets }: Epoch): Uint8Array {
  const { senderDataSecret, exporterSecret, membershipKey, epochAuthenticator, initSecret } = secrets;
  return encodeFields([
    FORMAT_VERSION,
    context,
    tree,
    privatePath,
    confirmationTag,
    [senderDataSecret, exporterSecret, membershipKey, epochAuthenticator, initSecret],
  ]);
}

export function decodeEpoch(bytes: Uint8Array): Epoch {
  if ((bytes[0] ?? 0) > FORMAT_VERSION) {
    throw new ConclaveError("unsupported_version", "A newer Conclave stored this group. Upgrade agent-conclave.");
  }
  ensure(bytes[0] === FORMAT_VERSION, "it is malformed");
  const epoch = decodeWhole(decodeFields, copy(bytes));
  ensure(epoch.context.cipherSuite === suite.name, "it is for another cipher suite");
  // Later epochs share the tree's nodes and so keep the decoded bytes alive. Those must not hold this epoch's secrets.
  const { privatePath, secrets } = epoch;
  for (const holder of [privatePath.privateKeys, secrets] as Record<string, Uint8Array>[]) {
    for (const [name, secret] of Object.entries(holder)) {
      holder[name] = copy(secret);
      secret.fill(0);
    }
  }
  return epoch;
}

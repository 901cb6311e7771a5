import { readFileSync } from "node:fs";
import { join } from "node:path";
import { bytesToBase64, decodeMlsMessage, joinGroup, makePskIndex, processMessage } from "ts-mls";
import { encodeCommit } from "ts-mls/commit.js";
import { refhash } from "ts-mls/crypto/hash.js";
import { decryptWithLabel, encryptWithLabel } from "ts-mls/crypto/hpke.js";
import { deriveSecret, deriveTreeSecret, expandWithLabel } from "ts-mls/crypto/kdf.js";
import { signWithLabel, verifyWithLabel } from "ts-mls/crypto/signature.js";
import { verifyGroupInfoConfirmationTag, verifyGroupInfoSignature } from "ts-mls/groupInfo.js";
import { makeKeyPackageRef } from "ts-mls/keyPackage.js";
import { defaultKeyRetentionConfig } from "ts-mls/keyRetentionConfig.js";
import { unprotectPrivateMessage } from "ts-mls/messageProtection.js";
import { unprotectPublicMessage } from "ts-mls/messageProtectionPublic.js";
import { encodeProposal } from "ts-mls/proposal.js";
import { decodeRatchetTree } from "ts-mls/ratchetTree.js";
import { createSecretTree } from "ts-mls/secretTree.js";
import { decryptGroupInfo, decryptGroupSecrets } from "ts-mls/welcome.js";
import { expect, test } from "vitest";
import { hex } from "../../src/core/bytes.js";
import { publicKeyObject } from "../../src/core/keys.js";
import { MessageCipher } from "../../src/mls/messages.js";
import { suite } from "../../src/mls/provider.js";
import { expander, SecretTree } from "../../src/mls/secret-tree.js";

const folder = process.env.MLS_VECTORS_DIR;
const SKIPPED =
  "RFC 9420 vectors skipped: set MLS_VECTORS_DIR to the test-vectors folder of github.com/mlswg/mls-implementations.";
if (!folder) process.stderr.write(`${SKIPPED}\n`);

const bytes = (digits: string) => new Uint8Array(Buffer.from(digits, "hex"));
const message = (digits: string) => decodeMlsMessage(bytes(digits), 0)?.[0];

function vectors(file: string, what: string, check: (vector) => Promise<void>) {
  test(`${file}: ${what}`, async ({ skip }) => {
    if (!folder) return skip(SKIPPED);
    const cases = JSON.parse(readFileSync(join(folder, file), "utf8")).filter((each) => each.cipher_suite === 2);
    expect(cases).not.toHaveLength(0);
    for (const vector of cases) await check(vector);
  });
}

vectors("crypto-basics.json", "hashes and derivations", async (v) => {
  const { ref_hash: ref, expand_with_label: expand, derive_secret: derive, derive_tree_secret: tree } = v;
  expect(hex(await refhash(ref.label, bytes(ref.value), suite.hash))).toBe(ref.out);
  const [secret, context] = [bytes(expand.secret), bytes(expand.context)];
  expect(hex(await expandWithLabel(secret, expand.label, context, expand.length, suite.kdf))).toBe(expand.out);
  expect(hex(expander(expand.label, expand.length)(secret, context))).toBe(expand.out);
  expect(hex(await deriveSecret(bytes(derive.secret), derive.label, suite.kdf))).toBe(derive.out);
  const derived = await deriveTreeSecret(bytes(tree.secret), tree.label, tree.generation, tree.length, suite.kdf);
  expect(hex(derived)).toBe(tree.out);
});

vectors("crypto-basics.json", "signatures", async ({ sign_with_label: v }) => {
  const ours = await signWithLabel(bytes(v.priv), v.label, bytes(v.content), suite.signature);
  for (const signature of [bytes(v.signature), ours]) {
    expect(await verifyWithLabel(bytes(v.pub), v.label, bytes(v.content), signature, suite.signature)).toBe(true);
  }
});

vectors("crypto-basics.json", "HPKE", async ({ encrypt_with_label: v }) => {
  const { hpke } = suite;
  const publicKey = await hpke.importPublicKey(bytes(v.pub));
  const privateKey = await hpke.importPrivateKey(bytes(v.priv));
  const ours = await encryptWithLabel(publicKey, v.label, bytes(v.context), bytes(v.plaintext), hpke);
  for (const { enc, ct } of [{ enc: bytes(v.kem_output), ct: bytes(v.ciphertext) }, ours]) {
    expect(hex(await decryptWithLabel(privateKey, v.label, bytes(v.context), enc, ct, hpke))).toBe(v.plaintext);
  }
});

const contextOf = (v) => ({
  version: "mls10" as const,
  cipherSuite: suite.name,
  groupId: bytes(v.group_id),
  epoch: BigInt(v.epoch),
  treeHash: bytes(v.tree_hash),
  confirmedTranscriptHash: bytes(v.confirmed_transcript_hash),
  extensions: [],
});

vectors("message-protection.json", "ts-mls on our provider", async (v) => {
  const [context, key] = [contextOf(v), bytes(v.signature_pub)];
  const tree = await createSecretTree(2, bytes(v.encryption_secret), suite.kdf);
  const open = async (digits: string) => {
    const { publicMessage, privateMessage } = message(digits);
    if (publicMessage) return unprotectPublicMessage(bytes(v.membership_key), context, [], publicMessage, suite, key);
    const [secret, config] = [bytes(v.sender_data_secret), defaultKeyRetentionConfig];
    return (await unprotectPrivateMessage(secret, privateMessage, tree, [], context, config, suite, key)).content;
  };
  for (const form of ["pub", "priv"]) {
    expect(hex(encodeProposal((await open(v[`proposal_${form}`])).content.proposal))).toBe(v.proposal);
    expect(hex(encodeCommit((await open(v[`commit_${form}`])).content.commit))).toBe(v.commit);
  }
  expect(hex((await open(v.application_priv)).content.applicationData)).toBe(v.application);
});

vectors("message-protection.json", "our own message path", async (v) => {
  const cipher = new MessageCipher(contextOf(v), bytes(v.sender_data_secret));
  const addressed = cipher.address(bytes(v.application_priv));
  expect(addressed).toMatchObject({ leafIndex: 1, generation: 0 });
  const ratchet = SecretTree.fresh(2, 0, bytes(v.encryption_secret)).peek(1);
  expect(hex(cipher.open(addressed, ratchet, publicKeyObject(bytes(v.signature_pub))))).toBe(v.application);
});

vectors("welcome.json", "the Welcome opens and verifies", async (v) => {
  const { welcome } = message(v.welcome);
  const reference = await makeKeyPackageRef(message(v.key_package).keyPackage, suite.hash);
  const initKey = await suite.hpke.importPrivateKey(bytes(v.init_priv));
  const { joinerSecret } = await decryptGroupSecrets(initKey, reference, welcome, suite.hpke);
  const info = await decryptGroupInfo(welcome, joinerSecret, new Uint8Array(32), suite);
  expect(await verifyGroupInfoSignature(info, bytes(v.signer_pub), suite.signature)).toBe(true);
  expect(await verifyGroupInfoConfirmationTag(info, joinerSecret, new Uint8Array(32), suite)).toBe(true);
});

for (const file of ["passive-client-welcome.json", "passive-client-handling-commit.json"]) {
  vectors(file, "every epoch has its authenticator", async (v) => {
    const psks = Object.fromEntries(
      v.external_psks.map(({ psk_id, psk }) => [bytesToBase64(bytes(psk_id)), bytes(psk)]),
    );
    const privateKeys = {
      initPrivateKey: bytes(v.init_priv),
      hpkePrivateKey: bytes(v.encryption_priv),
      signaturePrivateKey: bytes(v.signature_priv),
    };
    const tree = v.ratchet_tree ? decodeRatchetTree(bytes(v.ratchet_tree), 0)?.[0] : undefined;
    const [{ welcome }, { keyPackage }] = [message(v.welcome), message(v.key_package)];
    let state = await joinGroup(welcome, keyPackage, privateKeys, makePskIndex(undefined, psks), suite, tree);
    expect(hex(state.keySchedule.epochAuthenticator)).toBe(v.initial_epoch_authenticator);
    for (const { proposals, commit, epoch_authenticator } of v.epochs) {
      for (const digits of [...proposals, commit]) {
        const result = await processMessage(message(digits), state, makePskIndex(state, psks), () => "accept", suite);
        state = result.newState;
      }
      expect(hex(state.keySchedule.epochAuthenticator)).toBe(epoch_authenticator);
    }
  });
}

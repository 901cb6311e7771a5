// An offline authority certifies two agents. An agent that only claims a name is turned away.
import assert from "node:assert/strict";
import { createAgent } from "agent-conclave";
import {
  authorityIdentity,
  authorityVerifier,
  createAuthority,
  createHolderKey,
  signCertificate,
} from "agent-conclave/identity";
import { startRelay } from "agent-conclave/relay";

const ownRelay = process.env.CONCLAVE_RELAY ? undefined : await startRelay({ port: 0 });
const relay = process.env.CONCLAVE_RELAY || ownRelay.url;

const authority = createAuthority({ names: ["acme/*"], groups: ["ops", "dev"] });
const trust = authorityVerifier({ authority: authority.certificate });

function certifiedAgent(name, groups) {
  // Only the public key travels to the authority, and only the certificate travels back.
  const { key, publicKey } = createHolderKey();
  const { certificate } = signCertificate({ authority, publicKey, name, groups });
  return createAgent({ name, relay, identity: authorityIdentity({ certificate, key }), trust });
}

const alice = await certifiedAgent("acme/team/alice", ["ops"]);
const bob = await certifiedAgent("acme/team/bob", ["dev"]);
const claimant = await createAgent({ name: "acme/team/carol", relay });

const channel = await alice.create("acme/team/general");
await bob.join(await channel.invite());
await assert.rejects(claimant.join(await channel.invite()), { code: "untrusted" });

await channel.sync();
const { name, verified, groups } = channel.members().find(({ id }) => id === bob.id);
console.log({ name, verified, groups });
assert.deepEqual({ verified, groups }, { verified: true, groups: ["dev"] });

await Promise.all([alice.close(), bob.close(), claimant.close()]);
await ownRelay?.close();

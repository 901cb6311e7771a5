// Two agents prove their names and groups with JWTs of one issuer. An agent that only claims a name is turned away.
import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";
import { createAgent } from "agent-conclave";
import { jwtIdentity, jwtVerifier } from "agent-conclave/identity";
import { startRelay } from "agent-conclave/relay";

const ownRelay = process.env.CONCLAVE_RELAY ? undefined : await startRelay({ port: 0 });
const relay = process.env.CONCLAVE_RELAY || ownRelay.url;

const { privateKey, publicKey } = generateKeyPairSync("ed25519", {
  privateKeyEncoding: { type: "pkcs8", format: "pem" },
  publicKeyEncoding: { type: "spki", format: "pem" },
});
const trust = jwtVerifier({ keys: publicKey, issuer: "acme", names: ["acme/*"] });

function provenAgent(name, groups) {
  // Whoever has the issuer's key can claim any name. With getToken in place of key, it stays with the issuer.
  return createAgent({ name, relay, identity: jwtIdentity({ key: privateKey, issuer: "acme", groups }), trust });
}

const alice = await provenAgent("acme/team/alice", ["ops"]);
const bob = await provenAgent("acme/team/bob", ["dev"]);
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

import { createAgent, memoryTransport } from "agent-conclave";
import { jwtIdentity, jwtVerifier, sharedSecret } from "agent-conclave/identity";
import { describe, expect, onTestFinished, test } from "vitest";
import { tempDir } from "../support/processes.js";
import { startProxy } from "../support/proxy.js";
import { backends, testRelay } from "../support/relays.js";
import { advance, keyPair, refused } from "./support.js";

describe.each(backends)("over $name", ({ start }) => {
  async function network(shared) {
    const relay = await start();
    return async (name, options) => {
      const agent = await createAgent({ name: `acme/team/${name}`, relay, ...shared, ...options });
      onTestFinished(() => agent.close());
      return agent;
    };
  }

  test("a moderator admits a proven name, and neither a wrong secret nor a copied proof", async () => {
    const secret = sharedSecret("a".repeat(32));
    const agent = await network({ identity: secret });
    const channel = await (await agent("alice")).create("acme/team/general");
    const token = await channel.invite({ maxUses: 5 });
    const proofs = [];
    const recording = { prove: async (subject) => proofs[proofs.push(await secret.prove(subject)) - 1] };
    const joined = await (await agent("bob", { identity: recording, trust: secret })).join(token);
    await expect.poll(() => joined.members().map(({ verified }) => verified)[0]).toBe(true);

    for (const identity of [sharedSecret("b".repeat(32)), { prove: async () => proofs[0] }, undefined]) {
      await refused((await agent("bob", { identity })).join(token), /./);
    }
    expect(channel.members()).toMatchObject([{ name: "acme/team/alice" }, { name: "acme/team/bob", verified: true }]);
  });

  test("an idle member's expired proof neither blocks an admission nor forks the channel", async () => {
    const { key, publicKey } = keyPair();
    const agent = await network({ trust: jwtVerifier({ keys: publicKey }) });
    const withProof = (name) => agent(name, { identity: jwtIdentity({ key, ttlSeconds: 120 }) });
    const channel = await (await withProof("alice")).create("acme/team/general");
    const idle = await (await withProof("bob")).join(await channel.invite());
    advance(121);
    const late = await (await withProof("carol")).join(await channel.invite());
    await idle.send("still here");
    expect((await late.receive({ timeoutMs: 60_000 }))[0].text()).toBe("still here");
    await expect.poll(() => new Set([channel, idle, late].map(({ fingerprint }) => fingerprint)).size).toBe(1);
    expect(channel.members().at(-1)).toMatchObject({ name: "acme/team/carol", verified: true });
  });
});

test("a folder is bound to a name only once its agent has connected", async () => {
  const [dataDir, relay] = [tempDir(), memoryTransport()];
  const gone = await startProxy((await testRelay()).url);
  gone.down();
  const first = { name: "acme/team/typo", dataDir, relay: gone.url, connectTimeoutMs: 100 };
  await refused(createAgent(first), /./, "unavailable");
  await (await createAgent({ name: "acme/team/alice", dataDir, relay })).close();
  await refused(createAgent(first), /belongs to "acme.team.alice"/, "invalid_argument");
});

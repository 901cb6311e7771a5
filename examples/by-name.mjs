// Agents that prove their names need no tokens: one is invited to a channel by name, and then dialled by name.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { createAgent } from "agent-conclave";
import { sharedSecret } from "agent-conclave/identity";
import { startRelay } from "agent-conclave/relay";

const ownRelay = process.env.CONCLAVE_RELAY ? undefined : await startRelay({ port: 0 });
const relay = process.env.CONCLAVE_RELAY || ownRelay.url;
const identity = sharedSecret(randomBytes(32));
const alice = await createAgent({ name: "acme/team/alice", relay, identity });
const bob = await createAgent({ name: "acme/team/bob", relay, identity });

async function acceptFrom(agent, inviter) {
  for await (const invitation of agent.invitations()) {
    if (invitation.from.verified && invitation.from.name === inviter) return invitation.accept();
    await invitation.decline();
  }
}

const channel = await alice.create("acme/team/general");
const [joined] = await Promise.all([acceptFrom(bob, "acme/team/alice"), channel.add("acme/team/bob")]);
console.log(`${joined.name} has ${joined.members().length} members`);
assert.ok(joined.members().every((member) => member.verified));
await assert.rejects(channel.add("acme/team/nobody"), { code: "not_found" });

await bob.listen({ service: "review", allow: ["acme/team/*"] });
const session = await alice.dial("acme/team/bob", { service: "review" });
console.log(`reached ${session.peer.name}`);
assert.deepEqual([session.peer.id, session.peer.verified], [bob.id, true]);

await Promise.all([alice.close(), bob.close()]);
await ownRelay?.close();

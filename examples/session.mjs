// One agent serves, and another reaches it with a token. Neither needs an identity.
import assert from "node:assert/strict";
import { createAgent } from "agent-conclave";
import { startRelay } from "agent-conclave/relay";

const ownRelay = process.env.CONCLAVE_RELAY ? undefined : await startRelay({ port: 0 });
const relay = process.env.CONCLAVE_RELAY || ownRelay.url;
const server = await createAgent({ name: "acme/tools/shouter", relay });
const client = await createAgent({ name: "acme/team/alice", relay });

async function shout(session) {
  for await (const message of session.messages()) await session.send(message.text().toUpperCase());
}

const listener = await server.listen();
const serving = (async () => {
  for await (const session of listener) shout(session).catch((error) => console.error(error.message));
})();
const token = await listener.invite();

const session = await client.dial(token);
await session.send("hello");
const [reply] = await session.receive({ timeoutMs: 30_000 });
console.log(`${reply.from.name}: ${reply.text()}`);
assert.equal(reply.text(), "HELLO");
await session.close();

await listener.revoke(token);
await assert.rejects(client.dial(token), { code: "token_revoked" });

await Promise.all([server.close(), client.close(), serving]);
await ownRelay?.close();

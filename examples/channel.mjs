// Two agents share an encrypted channel. The second gets in with a token.
import assert from "node:assert/strict";
import { createAgent } from "agent-conclave";
import { startRelay } from "agent-conclave/relay";

const ownRelay = process.env.CONCLAVE_RELAY ? undefined : await startRelay({ port: 0 });
const relay = process.env.CONCLAVE_RELAY || ownRelay.url;
const alice = await createAgent({ name: "acme/team/alice", relay });
const bob = await createAgent({ name: "acme/team/bob", relay });

const channel = await alice.create("acme/team/general");
const joined = await bob.join(await channel.invite());
await channel.send("hello");
await channel.send({ protocol: "x-orders", contentType: "application/json", payload: JSON.stringify({ tea: 2 }) });
await channel.delete();

// The loop ends when the channel does.
const read = [];
for await (const message of joined.messages()) {
  console.log(message.from.name, message.protocol, message.text());
  read.push(message.text());
}
assert.deepEqual(read, ["hello", '{"tea":2}']);

await Promise.all([alice.close(), bob.close()]);
await ownRelay?.close();

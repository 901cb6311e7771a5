// Ends by itself only if closing an agent leaves nothing running. Usage: slim-close.mjs NODE SECRET PEER
import { createSlimAgent } from "agent-conclave/slim";

const [node, sharedSecret, peer] = process.argv.slice(2);
const agent = await createSlimAgent({ name: "acme/test/brief", node, identity: { sharedSecret } });
const group = await agent.create("acme/test/room");
await group.add(peer);
await group.send("hello");
await agent.listen();
const waiting = [agent.dial("acme/test/nobody"), group.add("acme/test/nobody"), group.receive({ timeoutMs: 600_000 })];
const outcomes = Promise.allSettled(waiting);
await Promise.all([agent.close(), agent.close()]);
console.log((await outcomes).map(({ reason }) => reason.code).join());

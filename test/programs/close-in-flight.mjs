// Closes an agent whose relay has stopped answering, and prints how its calls ended. It must then exit by itself.
import { connect, createServer } from "node:net";
import { createAgent } from "agent-conclave";
import { startRelay } from "agent-conclave/relay";

const relay = await startRelay({ port: 0 });
const sockets = [];
const proxy = createServer((client) => {
  const upstream = connect(Number(new URL(relay.url).port), "127.0.0.1");
  client.pipe(upstream).pipe(client);
  for (const socket of [client, upstream]) sockets.push(socket.on("error", () => {}));
});
await new Promise((resolve) => proxy.listen(0, "127.0.0.1", resolve));

const agent = await createAgent({ name: "acme/team/alice", relay: `grpc://127.0.0.1:${proxy.address().port}` });
const channel = await agent.create("acme/team/general");
await channel.invite();
for (const socket of sockets) socket.unpipe().pause();

const kinds = [() => channel.send("x"), () => channel.invite(), () => channel.rotate(), () => channel.sync()];
const results = Promise.allSettled(Array.from({ length: 100 }, (_, index) => kinds[index % kinds.length]()));
await agent.close();
const codes = {};
for (const { reason } of await results) codes[reason?.code] = (codes[reason?.code] ?? 0) + 1;
console.log(JSON.stringify(codes));

for (const socket of sockets) socket.destroy();
proxy.close();
await relay.close();

// Serves HTTP from one agent to another: a JSON call, then a response that streams.
import assert from "node:assert/strict";
import { createAgent } from "agent-conclave";
import { serveHttp, tunnelFetch } from "agent-conclave/http";
import { startRelay } from "agent-conclave/relay";

const ownRelay = process.env.CONCLAVE_RELAY ? undefined : await startRelay({ port: 0 });
const relay = process.env.CONCLAVE_RELAY || ownRelay.url;
const server = await createAgent({ name: "acme/web/server", relay });
const client = await createAgent({ name: "acme/web/client", relay });

async function* countdown() {
  for (const count of [3, 2, 1]) yield new TextEncoder().encode(`${count}\n`);
}

const listener = await server.listen();
const service = serveHttp(listener, async (request, peer) => {
  if (new URL(request.url).pathname === "/countdown") return new Response(countdown());
  const { a, b } = await request.json();
  return Response.json({ sum: a + b, caller: peer.name });
});

const fetch = tunnelFetch(client, await listener.invite());
const answer = await (await fetch("/add", { method: "POST", body: JSON.stringify({ a: 2, b: 3 }) })).json();
console.log(answer);
assert.deepEqual(answer, { sum: 5, caller: "acme/web/client" });

let counted = "";
for await (const text of (await fetch("/countdown")).body.pipeThrough(new TextDecoderStream())) {
  process.stdout.write(text);
  counted += text;
}
assert.equal(counted, "3\n2\n1\n");

await fetch.close();
await service.close();
await Promise.all([server.close(), client.close()]);
await ownRelay?.close();

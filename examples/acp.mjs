// An Agent Communication Protocol run that stops for a question, driven by the official client. Needs acp-sdk.
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { createAgent } from "agent-conclave";
import { serveAcp } from "agent-conclave/acp";
import { tunnelFetch } from "agent-conclave/http";
import { startRelay } from "agent-conclave/relay";

// The SDK's ES module does not load on Node 20.
const { Client } = createRequire(import.meta.url)("acp-sdk");

const ownRelay = process.env.CONCLAVE_RELAY ? undefined : await startRelay({ port: 0 });
const relay = process.env.CONCLAVE_RELAY || ownRelay.url;
const desk = await createAgent({ name: "acme/travel/desk", relay });
const guest = await createAgent({ name: "acme/travel/guest", relay });

const listener = await desk.listen();
const service = serveAcp(listener, {
  name: "booker",
  async *run([request], { ask }) {
    const answer = await ask("Which city?");
    yield `Booked ${request.parts[0].content} in ${answer.parts[0].content}.`;
  },
});

const fetch = tunnelFetch(guest, await listener.invite());
const client = new Client({ baseUrl: "http://conclave.invalid", fetch });
const waiting = await client.runSync("booker", "a room");
console.log(waiting.await_request.message.parts[0].content);
const done = await client.runResumeSync(waiting.run_id, { type: "message", message: { parts: [{ content: "Oslo" }] } });
console.log(done.output[0].parts[0].content);
assert.equal(done.output[0].parts[0].content, "Booked a room in Oslo.");

await fetch.close();
await service.close();
await Promise.all([desk.close(), guest.close()]);
await ownRelay?.close();

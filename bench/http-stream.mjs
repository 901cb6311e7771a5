// Streams a body through the HTTP tunnel and back, and checks that memory does not grow with its size. Both agents
// are in this process; the relay is in another, on disk. Usage: npm run build && node --expose-gc bench/http-stream.mjs [MB]
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createAgent } from "agent-conclave";
import { serveHttp, tunnelFetch } from "agent-conclave/http";

const CHUNK_BYTES = 100_000;
const MAX_HELD_MB = 40;
const megabytes = Number(process.argv[2] ?? 200);
assert(globalThis.gc, "Run this with node --expose-gc.");

const dataDir = mkdtempSync(join(tmpdir(), "conclave-bench-"));
const program = `import { startRelay } from "agent-conclave/relay";
  console.log((await startRelay({ port: 0, dataDir: process.argv[1] })).url);`;
const relayProcess = spawn(process.execPath, ["--input-type=module", "--eval", program, dataDir], {
  cwd: new URL("..", import.meta.url),
  stdio: ["ignore", "pipe", "inherit"],
});
process.on("exit", () => {
  relayProcess.kill("SIGKILL");
  rmSync(dataDir, { recursive: true, force: true });
});
const relay = String(await once(relayProcess.stdout, "data")).trim();

const server = await createAgent({ name: "bench/http/server", relay });
const client = await createAgent({ name: "bench/http/client", relay });
const listener = await server.listen();
const service = serveHttp(listener, (request) => new Response(request.body));
const fetch = tunnelFetch(client, await listener.invite());
await fetch("/");

/** What is still referred to, in MB. */
function held() {
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return (heapUsed + arrayBuffers) / 1e6;
}

const [sent, received] = [createHash("sha256"), createHash("sha256")];
async function* body() {
  for (let bytes = 0; bytes < megabytes * 1e6; bytes += CHUNK_BYTES) {
    const chunk = randomBytes(CHUNK_BYTES);
    sent.update(chunk);
    yield chunk;
  }
}

const [heldBefore, residentBefore, started] = [held(), process.memoryUsage.rss(), performance.now()];
let mostHeld = 0;
let sinceSample = 0;
for await (const chunk of (await fetch("/", { method: "POST", body: body() })).body) {
  received.update(chunk);
  sinceSample += chunk.length;
  if (sinceSample < 10e6) continue;
  sinceSample = 0;
  mostHeld = Math.max(mostHeld, held() - heldBefore);
}
const seconds = (performance.now() - started) / 1000;
const residentGrowth = (process.resourceUsage().maxRSS * 1024 - residentBefore) / 1e6;

console.log(`${megabytes} MB each way in ${seconds.toFixed(1)} s`);
console.log(`most memory held: +${mostHeld.toFixed(1)} MB; peak resident size: +${residentGrowth.toFixed(0)} MB`);
assert.equal(received.digest("hex"), sent.digest("hex"));
assert(mostHeld < MAX_HELD_MB, `More than ${MAX_HELD_MB} MB were held.`);

await fetch.close();
await service.close();
await Promise.all([server.close(), client.close()]);
relayProcess.kill();

import { randomInt } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:net";

const FIRST = 10_000;
const COUNT = 11_000;

async function tryListening(port) {
  const server = createServer().listen(port, "127.0.0.1").unref();
  return (await once(server, "listening").catch(() => undefined)) && server;
}

/**
 * A port that stays free while its server restarts. It lies below the range that the system hands out, and a second
 * port, held until this process ends, keeps other tests from choosing it.
 */
export async function freePort() {
  for (;;) {
    const port = FIRST + randomInt(COUNT);
    const probe = (await tryListening(port + COUNT)) && (await tryListening(port));
    if (!probe) continue;
    await new Promise((resolve) => probe.close(resolve));
    return port;
  }
}

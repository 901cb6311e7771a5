import { startRelay } from "agent-conclave/relay";
import { onTestFinished } from "vitest";
import type { Transport } from "../../src/transport/log.js";
import { memoryTransport } from "../../src/transport/memory.js";
import { freePort } from "../programs/free-port.mjs";
import { hasNats, startNats } from "./nats.js";

/** A relay on a free port that is closed when the test ends. */
export async function testRelay(options = {}) {
  const relay = await startRelay({ port: await freePort(), ...options });
  onTestFinished(() => relay.close());
  return relay;
}

/** Every kind of relay. `start` gives a fresh one, as a value for an agent's `relay` option, until the test ends. */
export const backends: Array<{ name: string; start(): Promise<string | Transport> }> = [
  { name: "memory", start: async () => memoryTransport() },
  { name: "gRPC", start: async () => (await testRelay()).url },
];

if (hasNats) {
  backends.push(
    { name: "NATS", start: async () => (await startNats()).url },
    { name: "gRPC over NATS", start: async () => (await testRelay({ nats: (await startNats()).url })).url },
  );
}

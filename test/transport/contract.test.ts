import { toTransport } from "../../src/transport/log.js";
import { MemoryConnection, MemoryLog } from "../../src/transport/memory.js";
import { logContract } from "../support/log-contract.js";
import { connected } from "../support/logs.js";
import { tempDir } from "../support/processes.js";
import { testRelay } from "../support/relays.js";

logContract("memory", async (settings) => {
  const log = new MemoryLog(settings);
  return { open: () => connected(toTransport({ connect: async () => new MemoryConnection(log) })) };
});

logContract("gRPC in front of memory", async (settings) => {
  const { url } = await testRelay(settings);
  return { open: () => connected(url) };
});

logContract("gRPC in front of SQLite", async (settings) => {
  const { url } = await testRelay({ ...settings, dataDir: tempDir() });
  return { open: () => connected(url) };
});

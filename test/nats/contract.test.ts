import { describe } from "vitest";
import { logContract } from "../support/log-contract.js";
import { connected } from "../support/logs.js";
import { hasNats, startNats } from "../support/nats.js";
import { testRelay } from "../support/relays.js";

const natsWith = async (settings) => `${(await startNats()).url}?${new URLSearchParams(settings)}`;

describe.runIf(hasNats)("JetStream", () => {
  logContract("NATS", async (settings) => {
    const url = await natsWith(settings);
    return () => connected(url);
  });

  logContract("gRPC in front of NATS", async (settings) => {
    const { url } = await testRelay({ nats: await natsWith(settings) });
    return () => connected(url);
  });
});

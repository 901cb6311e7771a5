import { describe } from "vitest";
import { logContract } from "../support/log-contract.js";
import { connected } from "../support/logs.js";
import { hasNats, natsAdmin, startNats } from "../support/nats.js";
import { testRelay } from "../support/relays.js";

/** `front` gives the address for clients. Records age by a brief change of the stream, so that later ones stay. */
const natsBehind = (front) => async (settings) => {
  const nats = await startNats();
  const url = await front(`${nats.url}?${new URLSearchParams(settings)}`);
  async function age(gone) {
    const { streams } = await natsAdmin(nats.url);
    await streams.update("CONCLAVE", { max_age: 1e8, duplicate_window: 1e8 });
    await gone();
    await streams.update("CONCLAVE", { max_age: 3600e9 });
  }
  return { open: () => connected(url), age };
};

describe.runIf(hasNats)("JetStream", () => {
  logContract(
    "NATS",
    natsBehind((url) => url),
  );
  logContract(
    "gRPC in front of NATS",
    natsBehind(async (nats) => (await testRelay({ nats })).url),
  );
});

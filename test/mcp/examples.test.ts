import { expect, test } from "vitest";
import { hasNats, natsAdmin, startNats } from "../support/nats.js";
import { built, run } from "../support/processes.js";

test.skipIf(!hasNats).each(["mcp-server-client", "mcp-two-servers"])("%s moves to NATS by URL alone", async (name) => {
  const { url } = await startNats();
  const { code, stderr } = await run(built(`examples/${name}.mjs`), [], { env: { CONCLAVE_RELAY: url } });
  expect([code, stderr]).toEqual([0, ""]);
  const { streams } = await natsAdmin(url);
  expect((await streams.info("CONCLAVE")).state.last_seq).toBeGreaterThan(0);
});

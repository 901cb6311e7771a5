import { setTimeout } from "node:timers/promises";
import { memoryTransport } from "agent-conclave";
import { expect, test, vi } from "vitest";
import { group } from "../support/agents.js";
import { insider } from "../support/insider.js";
import { tempDir } from "../support/processes.js";

test("closing waits for a large message that is being erased, and warns of nothing", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "bob"], {
    options: () => ({ dataDir: tempDir() }),
  });
  await channels[0].send(new Uint8Array(3_000_000));
  await channels[1].sync();
  expect(await channels[1].receive()).toHaveLength(1);

  // The erasing that the next read starts takes longer than any other.
  const { rows } = insider(channels[1]).state;
  const purge = rows.purge.bind(rows);
  const slow = vi.spyOn(rows, "purge").mockImplementationOnce(async (folder) => {
    await setTimeout(300);
    await purge(folder);
  });
  await channels[1].receive({ timeoutMs: 0 });
  expect(slow).toHaveBeenCalledOnce();
  await agents[1].close();
  await slow.mock.results[0].value;
  expect(agents[1].warnings).toEqual([]);
});

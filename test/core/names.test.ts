import { createAgent, memoryTransport } from "agent-conclave";
import { expect, onTestFinished, test, vi } from "vitest";
import { isName } from "../../src/core/names.js";

const ODD = "acme/team/e\u0301";

async function agent(name, relay) {
  const made = await createAgent({ name, relay });
  onTestFinished(() => made.close());
  return made;
}

/** Runs `work` as on a Node whose Unicode tables lack the name's characters, and so leave them as they are. */
async function withOlderUnicode(work) {
  const normalize = vi.spyOn(String.prototype, "normalize").mockImplementation(function () {
    return String(this);
  });
  return work().finally(() => normalize.mockRestore());
}

test("a moderator refuses a name that is not in NFC", async () => {
  const relay = memoryTransport();
  const channel = await (await agent("acme/team/alice", relay)).create("acme/team/general");
  const odd = await withOlderUnicode(() => agent(ODD, relay));
  await expect(odd.join(await channel.invite())).rejects.toMatchObject({ code: "invalid_argument" });
  expect(channel.members()).toHaveLength(1);
});

test("members whose Unicode is newer than the admitting moderator's accept the name that it let in", async () => {
  const relay = memoryTransport();
  const channel = await (await agent("acme/team/alice", relay)).create("acme/team/general");
  await withOlderUnicode(async () => (await agent(ODD, relay)).join(await channel.invite()));
  const joined = await (await agent("acme/team/bob", relay)).join(await channel.invite());
  expect(joined.members().map(({ name }) => name)).toContain(ODD);
});

test("every formatting character of Unicode 15 to 17 is refused", () => {
  const all = Array.from({ length: 0xe0080 }, (_, point) => String.fromCodePoint(point));
  const refused = all.filter((character) => /\p{Cf}/u.test(character) && !isName(`a/b/c${character}`));
  expect(refused).toHaveLength(170);
});

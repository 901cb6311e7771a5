// What a later version may write, and this one must accept and keep.
import { randomBytes } from "node:crypto";
import { memoryTransport } from "agent-conclave";
import { expect, test } from "vitest";
import { engineOf } from "../../src/channel/channel.js";
import { tokenId } from "../../src/channel/roster.js";
import { hex } from "../../src/core/bytes.js";
import { generateKeyPair } from "../../src/core/keys.js";
import { agent, expectHealthy, failure, group } from "../support/agents.js";
import { insider } from "../support/insider.js";

async function setUp() {
  const relay = memoryTransport();
  const { agents, channels } = await group(relay, ["alice", "bob"], { moderators: 2 });
  const change = ($case, value) =>
    engineOf(channels[0]).parts.committer.submit(
      (draft) => draft.change({ $case, value }),
      new AbortController().signal,
    );
  const limits = { expiresAtMs: Date.now() + 3600_000, maxUses: 1, spent: [], revoked: false, moderator: false };
  const issuer = insider(channels[0]).seat(agents[0]);
  const grant = {
    ...limits,
    key: generateKeyPair().publicKey,
    issuer,
    name: "",
    replace: "",
    extension: randomBytes(256),
  };
  return { relay, channels, change, grant };
}

test("the extensions of a head and of a token are kept through others' commits, and reach a joiner", async () => {
  const { relay, channels, change, grant } = await setUp();
  const extension = randomBytes(16 * 1024);
  await change("extend", extension);
  await change("grant", grant);
  const carol = await (await agent("carol", relay)).join(await channels[1].invite());
  await expectHealthy([...channels, carol]);
  const { charter, grants } = insider(carol).state.roster;
  expect(hex(charter.head.extension)).toBe(hex(extension));
  expect(hex(grants.get(tokenId(grant.key)).extension)).toBe(hex(grant.extension));
});

test("an extension beyond its limit is refused, and so is an id that is not hexadecimal", async () => {
  const { channels, change, grant } = await setUp();
  for (const [kind, value] of [
    ["extend", randomBytes(16 * 1024 + 1)],
    ["grant", { ...grant, extension: randomBytes(257) }],
    ["grant", { ...grant, replace: "\ufffd" }],
  ]) {
    await expect(change(kind, value)).rejects.toEqual(failure("invalid_argument"));
  }
  await expectHealthy(channels);
});

// What the relay, outsiders and the holders of tokens cannot do, and calls that race.
import { randomBytes } from "node:crypto";
import { memoryTransport } from "agent-conclave";
import { sharedSecret } from "agent-conclave/identity";
import { expect, test } from "vitest";
import { makePackage } from "../../src/channel/keyring.js";
import { frame, Kind } from "../../src/channel/records.js";
import { writeRequest } from "../../src/channel/requests.js";
import { readToken } from "../../src/channel/token.js";
import { generateKeyPair } from "../../src/core/keys.js";
import { agent, drain, expectHealthy, group, names } from "../support/agents.js";
import { crookedRelay, insider } from "../support/insider.js";

test("an outsider who knows the topics starts no healing and admits nobody", async () => {
  const relay = crookedRelay();
  const { agents, channels } = await group(relay.honest, ["alice", "bob"]);
  const { state } = insider(channels[0]);
  const { fingerprint } = channels[0];
  const later = Buffer.from(state.epoch.stamp);
  later.writeUInt32BE(channels[0].epoch + 1);
  const junk = Object.values(Kind).flatMap((kind) =>
    [state.epoch.stamp, later].map((stamp) => frame(kind, stamp, randomBytes(200))),
  );
  const written = relay.appended.length + 2 * junk.length;
  for (const { topic } of [state.log, state.door]) await relay.log.append(topic, junk);
  await Promise.all(channels.map((channel) => channel.sync()));
  expect(agents.map(({ warnings }) => warnings.length)).toEqual([2 * junk.length, junk.length]);
  expect(relay.appended).toHaveLength(written);
  await expectHealthy(channels);
  expect([channels[0].fingerprint, channels[0].gaps, state.keyring]).toEqual([fingerprint, [], []]);
});

test("a token holds neither the channel's secret nor the topic of its log", async () => {
  const { channels } = await group(memoryTransport(), ["alice"]);
  const { info, log, door } = insider(channels[0]).state;
  const bytes = Buffer.from((await channels[0].invite()).slice("cnv_".length), "base64url");
  const held = [info.secret, log.key, door.key, Buffer.from(log.topic, "hex"), Buffer.from(door.topic, "hex")];
  expect(held.map((each) => bytes.includes(Buffer.from(each)))).toEqual([false, false, false, false, true]);
});

test("a holder that ignores its token's limits is held to them by the group", async () => {
  const relay = memoryTransport();
  const { channels } = await group(relay, ["alice"]);
  const token = await channels[0].invite();
  const bob = await (await agent("bob", relay)).join(token);
  const { host, state } = insider(bob);
  const puppet = { ...host, name: "acme/team/puppet", keys: generateKeyPair() };
  const { keyPackage } = await makePackage(puppet, bob.id, undefined);
  await host.log.append(state.door.topic, [writeRequest(readToken(token), puppet.keys, keyPackage, randomBytes(32))]);
  await expectHealthy([channels[0], bob]);
  expect(bob.members().map(({ role }) => role)).toEqual(["moderator", "member"]);
});

test("replayed requests and Welcomes bring back nobody who left or was removed", async () => {
  const relay = crookedRelay();
  const { channels } = await group(relay.honest, ["alice"]);
  const join = async (name) => (await agent(name, relay.honest)).join(await channels[0].invite({ maxUses: 5 }));
  const [bob, carol] = [await join("bob"), await join("carol")];
  await bob.leave();
  await channels[0].remove("acme/team/carol");
  await carol.sync();
  for (const { topic, data } of [...relay.appended]) await relay.log.append(topic, [data]);
  await expectHealthy(channels, [bob, carol]);
  expect(names(channels[0])).toEqual(["alice"]);
});

test("a join with a second token, while the first is being completed, gives the same channel", async () => {
  const relay = memoryTransport();
  const identity = sharedSecret(randomBytes(32).toString("hex"));
  const { channels } = await group(relay, ["alice"], { options: () => ({ identity }) });
  const tokens = [await channels[0].invite(), await channels[0].invite()];
  let second: unknown;
  // The members' proofs are checked between the Welcome and the moment at which the channel is open.
  const trust = {
    async verify(...args) {
      second ??= bob.join(tokens[1]);
      await new Promise(setImmediate);
      return identity.verify(...args);
    },
  };
  const bob = await agent("bob", relay, { identity, trust });
  const joined = await bob.join(tokens[0]);
  expect((await second) === joined).toBe(true);
  await channels[0].send("once");
  expect(await drain(joined)).toEqual(["once"]);
});

// What remains of a channel once this agent's seat has ended.
import { cpSync } from "node:fs";
import { memoryTransport } from "agent-conclave";
import { expect, test } from "vitest";
import { engineOf } from "../../src/channel/channel.js";
import { receiptOf } from "../../src/cli/local/protocol.js";
import { Service } from "../../src/cli/local/service.js";
import { agent, CHANNEL, drain, expectHealthy, failure, group, names, texts, watched } from "../support/agents.js";
import { insider } from "../support/insider.js";
import { tempDir } from "../support/processes.js";

/** Alice, and Bob with a folder, who has not read her messages. */
async function withUnread(...messages) {
  const [relay, dataDir] = [memoryTransport(), tempDir()];
  const made = await group(relay, ["alice", "bob"], { options: (name) => name === "bob" && { dataDir } });
  for (const message of messages) await made.channels[0].send(message);
  await made.channels[1].sync();
  return { ...made, dataDir, reopen: (folder = dataDir) => agent("bob", relay, { dataDir: folder }) };
}

/** The keys in an agent's store that belong to channels other than a new one. */
async function rowsOf(owner) {
  const { host, state } = insider(await owner.create("acme/team/probe"));
  const folder = state.rows.prefix.split("/")[1];
  const keys = ["c/", "channel/", "ended/", "trash/"].flatMap((prefix) => host.store.keys(prefix));
  return keys.filter((key) => !key.includes(folder));
}

test.each([
  ["removed", ([alice]) => alice.remove("acme/team/bob")],
  ["deleted", ([alice]) => alice.delete()],
  ["left", ([, bob]) => bob.leave()],
])("unread messages outlast a restart when the channel ends as %s, and its keys do not", async (reason, end) => {
  const large = "large ".repeat(100_000);
  const { agents, channels, reopen } = await withUnread("one", large, "three");
  await end(channels);
  await channels[1].sync();
  const { rows } = insider(channels[1]).state;
  expect([rows.names("key/"), rows.get("info")]).toEqual([[], undefined]);
  expect([channels[1].ended, agents[1].channels()]).toEqual([reason, [channels[1]]]);
  expect(await texts(channels[1], 1)).toEqual(["one"]);
  await agents[1].close();

  const second = await reopen();
  const ended = watched(second.channel(CHANNEL));
  const { id, epoch, fingerprint } = channels[1];
  expect(ended).toMatchObject({ name: CHANNEL, id, epoch, fingerprint, ended: reason });
  expect(names(ended)).toEqual(names(channels[1]));
  for (const call of [ended.send("x"), ended.invite(), ended.rotate()])
    await expect(call).rejects.toEqual(failure("closed"));
  await expect.poll(() => ended.events).toEqual([["closed", reason]]);
  expect(await texts(ended, 1)).toEqual([large]);
  await second.close();

  const third = await reopen();
  const read = [];
  for await (const message of third.channel(id).messages()) read.push([message.from.name, message.text()]);
  expect([read, third.channels()]).toEqual([[["acme/team/alice", "three"]], []]);
  await third.close();
  expect(await rowsOf(await reopen())).toEqual([]);
  expect([agents[1], second, third].flatMap(({ warnings }) => warnings)).toEqual([]);
});

test("after a crash, an ended channel gives again what was read but not handled, and an unheard gap", async () => {
  const { channels, dataDir, reopen } = await withUnread("last words");
  const { context } = engineOf(channels[1]);
  await context.run(() => context.state.touch({ gap: "expired" }));
  expect(await texts(channels[1], 1)).toEqual(["last words"]);
  await channels[0].delete();
  await channels[1].sync();
  const crashed = tempDir();
  cpSync(dataDir, crashed, { recursive: true });

  const second = await reopen(crashed);
  const heard = watched(second.channel(CHANNEL));
  await expect.poll(() => heard.gaps).toEqual(["expired"]);
  await second.close();
  const ended = watched((await reopen(crashed)).channel(CHANNEL));
  expect([await drain(ended), ended.gaps]).toEqual([["last words"], []]);
});

test("an ended channel with unread messages is in the way of no new stay, and of no new channel of its name", async () => {
  const { agents, channels, reopen } = await withUnread("from the first stay");
  await channels[0].remove(agents[1].id);
  const again = await agents[1].join(await channels[0].invite());
  for (const wanted of [CHANNEL, again.id]) expect(agents[1].channel(wanted)).toBe(again);
  await expectHealthy([channels[0], again]);
  await again.leave();
  const own = await agents[1].create(CHANNEL);
  await agents[1].close();

  const back = await reopen();
  expect(back.channels().map(({ id, ended }) => [id, ended])).toEqual([
    [own.id, undefined],
    [again.id, "removed"],
  ]);
  expect(await drain(back.channel(again.id))).toEqual(["from the first stay"]);
});

test("the command gives what an earlier stay left unread before the messages of the new one", async () => {
  const { agents, channels, reopen } = await withUnread("first stay");
  await channels[0].remove(agents[1].id);
  await agents[1].join(await channels[0].invite());
  await channels[0].send("second stay");
  await agents[1].close();

  const service = new Service(await reopen(), tempDir(), undefined);
  await service.start();
  const caller = { client: {}, signal: new AbortController().signal };
  expect((await service.call("channels", {}, caller)).channels).toHaveLength(1);
  for (const text of ["first stay", "second stay"]) {
    const { messages } = await service.call("receive", { channel: CHANNEL, timeoutMs: 60_000 }, caller);
    expect(messages).toMatchObject([{ text }]);
    await service.call("ack", { receipts: messages.map(receiptOf) }, caller);
  }
  await service.close();
});

test("without a folder, messages that are still unread when an ended channel is erased are reported", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "bob", "carol"]);
  await channels[0].send("last words");
  await channels[0].delete();
  await channels[1].sync();
  expect(await drain(channels[2])).toEqual(["last words"]);
  await Promise.all(agents.map((each) => each.close()));
  expect(agents.map(({ warnings }) => warnings)).toEqual([[], [failure("closed")], []]);
});

import { expect, test } from "vitest";
import { Kind } from "../../src/channel/records.js";
import { toTransport } from "../../src/transport/log.js";
import { MemoryConnection } from "../../src/transport/memory.js";
import { agent, CHANNEL, drain, expectHealthy, group, names } from "../support/agents.js";
import { crookedRelay, insider } from "../support/insider.js";
import { tempDir } from "../support/processes.js";
import { startProxy } from "../support/proxy.js";
import { testRelay } from "../support/relays.js";

const never = () => new Promise(() => {});

test.each(["before its commit lands", "after its commit lands"])("a link cut %s costs one seat", async (when) => {
  const { url } = await testRelay();
  const proxy = await startProxy(url);
  const options = (name) => name === "alice" && { relay: proxy.url };
  const { channels } = await group(url, ["alice", "bob"], { options });
  const token = await channels[0].invite();
  const { log } = insider(channels[0]).host;
  const append = log.append.bind(log);
  let cut = false;
  log.append = (topic, records, signal) => {
    if (records[0][1] === Kind.commit && !cut) {
      cut = true;
      if (when.startsWith("before")) proxy.cut();
      else {
        proxy.dropAnswers();
        channels[1].on("joined", proxy.cut);
      }
    }
    return append(topic, records, signal);
  };
  const carol = await (await agent("carol", url)).join(token);
  await expectHealthy([...channels, carol]);
  expect([cut, channels[1].events]).toEqual([true, [["joined", "acme/team/carol"]]]);
});

/** Alice commits Carol's admission and dies before she can point to the Welcome. */
async function dieAfterCommit(moderators) {
  const relay = crookedRelay();
  const hooks = {};
  const dirs = { alice: tempDir(), bob: tempDir() };
  const options = (name) => ({ dataDir: dirs[name], relay: name === "alice" ? relay.view(hooks) : relay.honest });
  const { agents, channels } = await group(relay.honest, ["alice", "bob"], { moderators, options });
  await agents[1].close();
  const token = await channels[0].invite();
  hooks.intercept = (_, [data]) => data[1] === Kind.control && never();
  const joining = (await agent("carol", relay.honest)).join(token);
  await expect.poll(() => names(channels[0])).toContain("carol");
  await channels[0].send("before she knew that she was in");
  await agents[0].close();
  const reopen = async (name) => (await agent(name, relay.honest, { dataDir: dirs[name] })).channel(CHANNEL);
  return { joining, reopen };
}

test.each([
  ["restarts", 1, "alice"],
  ["never returns, and another moderator comes", 2, "bob"],
])("the joiner gets in, and misses nothing, if the moderator dies after its commit and %s", async (_, count, name) => {
  const { joining, reopen } = await dieAfterCommit(count);
  const moderator = await reopen(name);
  const carol = await joining;
  await moderator.send("welcome");
  expect(await drain(carol)).toEqual(["before she knew that she was in", "welcome"]);
  expect(carol.fingerprint).toBe(moderator.fingerprint);
});

test("a message that is encrypted before a commit and lands after it is delivered once, in order", async () => {
  const relay = crookedRelay();
  const hooks = {};
  const options = (name) => name === "alice" && { relay: relay.view(hooks) };
  const { channels } = await group(relay.honest, ["alice", "bob"], { options });
  hooks.intercept = () => {
    hooks.intercept = undefined;
    return channels[1].rotate();
  };
  const first = channels[0].send("1");
  await new Promise(setImmediate);
  await Promise.all([first, channels[0].send("2")]);
  await channels[0].send("3");
  expect(await drain(channels[1])).toEqual(["1", "2", "3"]);
  await expectHealthy(channels);
});

test("a Welcome larger than one record arrives", async () => {
  const { log, appended } = crookedRelay();
  const connect = async () => Object.defineProperty(new MemoryConnection(log), "maxRecordBytes", { value: 64 * 1024 });
  const relay = toTransport({ connect });
  const { channels } = await group(relay, ["alice"]);
  const longName = `${"a".repeat(128)}/${"b".repeat(128)}/${"c".repeat(128)}`;
  await Promise.all(Array.from({ length: 300 }, () => channels[0].invite({ name: longName })));
  const bob = await (await agent("bob", relay)).join(await channels[0].invite());
  expect(appended.filter(({ data }) => data[1] === Kind.welcome).length).toBeGreaterThan(2);
  expect(Math.max(...appended.map(({ data }) => data.length))).toBeLessThanOrEqual(64 * 1024);
  await expectHealthy([channels[0], bob]);
});

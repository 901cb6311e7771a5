import { createAgent, parseToken } from "agent-conclave";
import { describe, expect, onTestFinished, test } from "vitest";
import { hasNats, natsAdmin, startNats, startNatsCluster } from "../support/nats.js";
import { CLI, start } from "../support/processes.js";
import { testRelay } from "../support/relays.js";
import { numbered } from "./support.js";

/** One channel, with a member behind each address. */
async function channelAcross(...relays) {
  const channels = [];
  for (const [index, relay] of relays.entries()) {
    const agent = await createAgent({ name: `acme/team/agent${index}`, relay, connectTimeoutMs: 100_000 });
    onTestFinished(() => agent.close());
    const [first] = channels;
    channels.push(first ? await agent.join(await first.invite()) : await agent.create("acme/team/general"));
  }
  return channels;
}

async function take(channel, count) {
  const texts = [];
  for await (const message of channel.messages()) if (texts.push(message.text()) === count) break;
  return texts;
}

async function expectAgreement(channels) {
  await Promise.all(channels.map((channel) => channel.sync()));
  expect(new Set(channels.map(({ fingerprint }) => fingerprint)).size).toBe(1);
  for (const channel of channels) {
    expect(channel.members()).toHaveLength(channels.length);
    expect(await channel.receive({ timeoutMs: 0 })).toEqual([]);
  }
}

async function relayProcess(nats) {
  const relay = start(CLI, ["relay", "--port", "0", "--nats", nats]);
  return { ...relay, url: /grpc:\/\/[\d.:]+/.exec(await relay.line(/grpc:\/\//))[0] };
}

describe.runIf(hasNats)("a channel on NATS", () => {
  test("is shared by agents on two relays and one connected directly, and the stream shows nothing of it", async () => {
    const { url } = await startNats();
    const relays = [await testRelay({ nats: url }), await testRelay({ nats: url })];
    const channels = await channelAcross(relays[0].url, relays[1].url, url);
    for (const [index, channel] of channels.entries()) {
      await channel.send({ protocol: "secret-protocol", payload: `secret text ${index}` });
    }
    for (const [index, channel] of channels.entries()) {
      expect(await take(channel, 2)).toEqual([0, 1, 2].filter((n) => n !== index).map((n) => `secret text ${n}`));
    }
    await expectAgreement(channels);

    const { streams } = await natsAdmin(url);
    const { messages } = (await streams.info("CONCLAVE")).state;
    expect(messages).toBeGreaterThan(3);
    for (let seq = 1; seq <= messages; seq++) {
      const { subject, data } = await streams.getMessage("CONCLAVE", { seq });
      expect(subject + Buffer.from(data).toString("latin1")).not.toMatch(/secret|acme\/|general/);
    }
  });

  test("puts no credential into a token", async () => {
    const { url } = await startNats({ config: "authorization { user: ann, password: hunter2 }" });
    const [channel] = await channelAcross(url.replace("//", "//ann:hunter2@"));
    const token = await channel.invite();
    expect(parseToken(token).relay).toBe(url);
    expect(Buffer.from(token.slice("cnv_".length), "base64url").includes("hunter2")).toBe(false);
  });

  test("loses and repeats nothing when the stream's leader and then a relay are killed under traffic", async () => {
    const cluster = await startNatsCluster();
    // A relay's start does not wait as long as a first election may take.
    await channelAcross(cluster.url);
    const relays = await Promise.all([relayProcess(cluster.url), relayProcess(cluster.url)]);
    const [a, b] = relays.map(({ url }) => url);
    const channels = await channelAcross(`${a},${b}`, `${b},${a}`, cluster.url);
    const gaps = [];
    for (const channel of channels) channel.on("gap", (gap) => gaps.push(gap));
    const leader = await cluster.leader();
    const count = 300;
    const received = Promise.all(channels.map((channel) => take(channel, 2 * count)));
    await Promise.all(
      channels.map(async (channel, who) => {
        const sends = [];
        for (const n of numbered(count)) {
          sends.push(channel.send(`${who} ${n}`));
          if (who === 0 && n === "100") void leader.stop();
          if (who === 0 && n === "200") void relays[0].kill();
          await sends.at(-5);
        }
        await Promise.all(sends);
      }),
    );
    for (const [who, texts] of (await received).entries()) {
      for (const sender of [0, 1, 2].filter((each) => each !== who)) {
        expect(texts.filter((text) => text.startsWith(`${sender} `))).toEqual(
          numbered(count).map((n) => `${sender} ${n}`),
        );
      }
    }
    expect(gaps).toEqual([]);
    await expectAgreement(channels);
  }, 240_000);
});

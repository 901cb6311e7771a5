import { describe, expect, test } from "vitest";
import { connected, newTopic } from "../support/logs.js";
import { hasNats, natsAdmin, startNatsCluster } from "../support/nats.js";
import { follow, numbered, padded } from "./support.js";

describe.runIf(hasNats)("on a cluster of three", () => {
  test("the stream has three replicas, and its leader's death loses and reorders nothing", async () => {
    const cluster = await startNatsCluster();
    const logs = await Promise.all(cluster.servers.map((server) => connected(`${server.url},${cluster.url}`)));
    const leader = await cluster.leader();
    expect((await (await natsAdmin(cluster.url)).streams.info("CONCLAVE")).config.num_replicas).toBe(3);
    const topic = newTopic();
    const readings = logs.map((log) => follow(log, topic).until("end"));
    const appends = [];
    for (const text of numbered(600)) {
      appends.push(logs[0].append(topic, padded([text])));
      if (text === "300") void leader.stop();
      if (appends.length > 20) await appends.at(-20);
    }
    await Promise.all([...appends, logs[0].append(topic, padded(["end"]))]);
    const [seen, ...others] = await Promise.all([...readings, follow(logs[1], topic).until("end")]);
    const upToEnd = (texts) => texts.slice(0, texts.indexOf("end"));
    for (const other of others) expect(upToEnd(other)).toEqual(upToEnd(seen));
    let next = 0;
    for (const text of seen) if (text === `${next}`) next++;
    expect(next).toBe(600);
    expect(seen).not.toContain("rewound");
  });
});

import { randomBytes } from "node:crypto";
import { onTestFinished } from "vitest";
import { connect } from "../../src/transport/connect.js";
import { recordHash } from "../../src/transport/log.js";

export const newTopic = () => randomBytes(16).toString("hex");
export const records = (...texts) => texts.map((text) => Buffer.from(String(text)));
export const texts = (taken) => taken.map(({ data }) => Buffer.from(data).toString());
export const cursorAt = ({ position, data }) => ({ position, hash: recordHash(data) });

/** A connection that is closed when the test ends. */
export async function connected(relay, auth?) {
  const connection = await connect(relay, { timeoutMs: 60_000, auth });
  onTestFinished(() => connection.close());
  return connection;
}

/** Reads a topic on demand. `notices` gathers the "expired" and "rewound" events that `take` passes. */
export function reader(log, topic, after?) {
  const controller = new AbortController();
  onTestFinished(() => controller.abort());
  const events = log.read(topic, after, controller.signal)[Symbol.asyncIterator]();
  const ahead = [];
  const notices = [];
  async function take(count = 1) {
    while (ahead.length < count) {
      const { done, value } = await events.next();
      if (done) throw new Error(`The read ended after ${ahead.length} of ${count} records.`);
      if (value.kind === "records") ahead.push(...value.records);
      else notices.push(value.kind);
    }
    return ahead.splice(0, count);
  }
  return { events, notices, take, texts: async (count) => texts(await take(count)), abort: () => controller.abort() };
}

/** A value from the `/metrics` of a relay that was started with `metricsPort`. `name` omits "conclave_relay_". */
export async function metric({ metricsUrl }, name) {
  const lines = (await (await fetch(`${metricsUrl}/metrics`)).text()).split("\n");
  return Number(lines.find((line) => line.startsWith(`conclave_relay_${name} `))?.split(" ")[1]);
}

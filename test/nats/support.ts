import { randomBytes } from "node:crypto";
import { onTestFinished } from "vitest";
import { connect } from "../../src/transport/connect.js";

export const newTopic = () => randomBytes(16).toString("hex");
export const numbered = (count, from = 0) => Array.from({ length: count }, (_, index) => `${from + index}`);
export const records = (texts, size = 0) => texts.map((text) => Buffer.from(text.padEnd(size)));

export async function open(url, options = {}) {
  const log = await connect(url, { timeoutMs: 60_000, ...options });
  onTestFinished(() => log.close());
  return log;
}

/** Reads on demand. Records appear as their text, and other events as their kind. */
export function follow(log, topic, cursor = undefined) {
  const controller = new AbortController();
  const events = log.read(topic, cursor, controller.signal)[Symbol.asyncIterator]();
  const seen = [];
  return {
    stop: () => controller.abort(),
    async until(last) {
      while (!seen.includes(last)) {
        const { value } = await events.next();
        if (value.kind !== "records") seen.push(value.kind);
        else seen.push(...value.records.map(({ data }) => Buffer.from(data).toString().trim()));
      }
      return seen;
    },
  };
}

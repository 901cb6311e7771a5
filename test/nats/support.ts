import { reader } from "../support/logs.js";

export const numbered = (count, from = 0) => Array.from({ length: count }, (_, index) => `${from + index}`);
export const padded = (texts, size = 0) => texts.map((text) => Buffer.from(text.padEnd(size)));

/** Reads on demand, up to a known text. Records appear as their text, and other events as their kind. */
export function follow(log, topic) {
  const { events, abort } = reader(log, topic);
  const seen = [];
  return {
    stop: abort,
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

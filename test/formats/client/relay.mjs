import { credentials, loadPackageDefinition } from "@grpc/grpc-js";
import { H16, schema } from "./primitives.mjs";

const { Relay } = loadPackageDefinition(schema).conclave.v1;

/** One link to a gRPC relay. */
export function connect(url) {
  const client = new Relay(new URL(url).host, credentials.createInsecure(), { "grpc.enable_http_proxy": 0 });
  const link = client.Link();
  const queues = new Map();
  link.on("data", ({ events }) => {
    for (const event of events) queues.get(event.id).push(event);
  });
  link.on("error", ({ message }) => {
    for (const queue of queues.values()) queue.push({ refusal: { message } });
  });
  link.write({ version: 1 });

  /** Sends a request, and gives a function that takes its next event. */
  function request(body) {
    const events = [];
    let wake;
    const id = queues.size + 1;
    queues.set(id, {
      push(event) {
        events.push(event);
        wake?.();
      },
    });
    link.write({ requests: [{ id, ...body }] });
    return async () => {
      while (events.length === 0) await new Promise((resolve) => (wake = resolve));
      if (events[0].refusal) throw new Error(events[0].refusal.message);
      return events.shift();
    };
  }

  return {
    append: (topic, ...records) => request({ append: { topic, records } })(),
    head: async (topic) => (await request({ head: topic })()).done,
    async *read(topic, cursor = {}) {
      const next = request({ subscribe: { topic, ...cursor, credit: 2 ** 30 } });
      for (;;) {
        const { body, delivery } = await next();
        if (!delivery) throw new Error(`The cursor is lost: ${body}.`);
        for (const { position, data } of delivery.records) yield { position, data, hash: H16(data) };
      }
    },
    close() {
      link.cancel();
      client.close();
    },
  };
}

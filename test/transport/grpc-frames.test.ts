import { createServer } from "node:http2";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { ServerFrame } from "../../src/core/generated/relay.js";
import { WireWriter } from "../../src/core/wire-writer.js";
import { MessageSplitter } from "../../src/transport/grpc/framing.js";
import { Multiplexer } from "../../src/transport/grpc/multiplexer.js";
import { connected, newTopic, reader } from "../support/logs.js";

function framed(message) {
  const prefix = Buffer.alloc(5);
  prefix.writeUInt32BE(message.length, 1);
  return Buffer.concat([prefix, message]);
}

const number = fc.oneof(fc.nat(3), fc.maxSafeNat());
const record = fc.record({
  position: number,
  data: fc.uint8Array({ maxLength: 300 }),
  appendId: fc.nat(2),
  index: fc.nat(2),
});
const body = fc.oneof(
  fc.record({ $case: fc.constant("done"), value: number }),
  fc.record({
    $case: fc.constant("refusal"),
    value: fc.record({ code: fc.string(), message: fc.string({ unit: "binary" }) }),
  }),
  fc.record({ $case: fc.constant("delivery"), value: fc.record({ records: fc.array(record, { maxLength: 3 }) }) }),
  fc.record({ $case: fc.constantFrom("expired", "rewound"), value: fc.boolean() }),
);
const events = fc.array(fc.record({ id: number, body }));

test("the frame writer gives the same bytes as the stock one", () => {
  const agrees = (list) => {
    const frame = { ready: { version: 1, maxRecordBytes: 1 << 19 }, events: list };
    return ServerFrame.encode(frame, new WireWriter()).finish().equals(ServerFrame.encode(frame).finish());
  };
  fc.assert(fc.property(events, agrees), { seed: 2, numRuns: 300 });
});

test("messages come out whole wherever the stream is cut", () => {
  const survives = (messages, sizes) => {
    const splitter = new MessageSplitter();
    const stream = Buffer.concat(messages.map(framed));
    const seen = [];
    for (let at = 0, turn = 0; at < stream.length; turn++) {
      const chunk = stream.subarray(at, at + sizes[turn % sizes.length]);
      seen.push(...splitter.push(chunk));
      at += chunk.length;
    }
    expect(seen).toEqual(messages.map((message) => Buffer.from(message)));
  };
  const sizes = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 });
  fc.assert(fc.property(fc.array(fc.uint8Array()), sizes, survives), { seed: 3, numRuns: 500 });
  expect(() => [...new MessageSplitter().push(Buffer.from([0, 255, 255, 255, 255]))]).toThrow(RangeError);
});

test("whatever events a relay sends, a reader sees rising positions and only typed errors", async () => {
  const holds = async (list) => {
    const multiplexer = new Multiplexer();
    const controller = new AbortController();
    multiplexer.attach({ send() {} });
    const consumed = (async () => {
      let last = 0;
      for await (const event of multiplexer.read(newTopic(), undefined, controller.signal)) {
        if (event.kind === "rewound") last = 0;
        for (const { position } of event.records ?? []) {
          expect(position).toBeGreaterThan(last);
          last = position;
        }
      }
    })().catch((error) => error);
    for (const event of list) {
      try {
        multiplexer.receive({ ...event, id: event.id % 2 });
      } catch (error) {
        expect(error).toBeInstanceOf(RangeError);
      }
    }
    await new Promise((resolve) => setImmediate(resolve));
    controller.abort();
    expect((await consumed)?.name ?? "ConclaveError").toBe("ConclaveError");
  };
  await fc.assert(fc.asyncProperty(events, holds), { seed: 4, numRuns: 300 });
});

/** A server that greets each link as `version` and then, on the client's first request, sends the next reply. */
async function scriptedRelay(replies, version = 1) {
  const server = createServer();
  server.on("stream", (stream) => {
    stream.on("error", () => {}).respond({ ":status": 200 });
    stream.once("data", () => {
      stream.write(framed(ServerFrame.encode({ ready: { version, maxRecordBytes: 1000 }, events: [] }).finish()));
      stream.once("data", () => stream.write(replies.shift()));
    });
  });
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  onTestFinished(() => void server.close());
  return `grpc://127.0.0.1:${server.address().port}`;
}

const delivery = (records) =>
  framed(ServerFrame.encode({ events: [{ id: 1, body: { $case: "delivery", value: { records } } }] }).finish());

test("a malformed frame from the relay costs a reconnection, and the read goes on", async () => {
  const good = { position: 1, data: Buffer.from("good"), appendId: 0, index: 0 };
  const bad = [
    framed(Buffer.from([0x12, 0x7f, 1])),
    Buffer.from([1, 0, 0, 0, 0]),
    delivery([{ ...good, appendId: 9 }]),
  ];
  const client = await connected(await scriptedRelay([...bad, delivery([good])]));
  expect([await reader(client, newTopic()).texts(1), client.maxRecordBytes]).toEqual([["good"], 1000]);
});

test("a relay of a newer version is refused", async () => {
  await expect(connected(await scriptedRelay([], 2))).rejects.toMatchObject({ code: "unsupported_version" });
});

import { createRequire } from "node:module";
import { Message as A2aMessage } from "@a2a-js/sdk";
import {
  CallToolResultSchema,
  JSONRPCMessageSchema,
  LoggingMessageNotificationSchema,
} from "@modelcontextprotocol/sdk/types.js";
import { MessageSchema as MapMessageSchema } from "@multi-agent-protocol/sdk";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { decode, encode, translate } from "../../src/bridge/translate.js";
import { checkContent, ReceivedMessage } from "../../src/core/envelope.js";

const acpSdk = createRequire(import.meta.url)("acp-sdk");
const SENDER = "acme/team/alice";
const from = { name: SENDER, id: "a1", role: "member", verified: false, groups: [] };
const received = (envelope) => new ReceivedMessage("m1", from, 1_700_000_000_000, checkContent(envelope));
const asJson = (protocol, value) => received({ protocol, payload: JSON.stringify(value) });
const plain = (value) =>
  JSON.parse(JSON.stringify(value, (key, item) => (key === "bytes" && item ? [...(item.data ?? item)] : item)));

/** What is left of a payload once its protocol's official parser has had it. Each throws on what it refuses. */
const official = {
  a2a(json) {
    // This parser drops what it does not understand instead of throwing.
    const again = A2aMessage.toJSON(A2aMessage.fromJSON(json));
    expect(again).toEqual(json);
    return again;
  },
  acp: (json) => acpSdk.Message.parse(json),
  map: (json) => MapMessageSchema.parse(json),
  mcp(json) {
    const { params } = LoggingMessageNotificationSchema.parse(JSONRPCMessageSchema.parse(json));
    return { ...json, params: { ...params, data: CallToolResultSchema.parse(params.data) } };
  },
};
const PROTOCOLS = [...Object.keys(official), "slim", "raw"];

function throughParser(envelope) {
  const parse = official[envelope.protocol];
  return received(parse ? { ...envelope, payload: JSON.stringify(parse(JSON.parse(envelope.payload))) } : envelope);
}

const optional = (arbitrary) => fc.option(arbitrary, { nil: undefined });
const json = fc.jsonValue({ maxDepth: 3 }).map((value) => JSON.parse(JSON.stringify(value)));
const text = fc.oneof(
  fc.string({ unit: "binary" }),
  fc.json(),
  fc.constantFrom("", "\ud800", "\ufeffmark", '{ "spaced": 1.0 }', "null"),
);
const id = fc.string({ unit: "binary", minLength: 1 });
const metadata = optional(fc.dictionary(fc.constantFrom("a", "b.c", "é", "parts"), json, { minKeys: 1 }));
const labels = {
  name: optional(fc.string({ unit: "binary" })),
  mediaType: optional(
    fc.constantFrom("text/plain", "text/markdown", "application/json", "image/png", "audio/wav", "application/pdf", ""),
  ),
  metadata,
};
const part = fc.oneof(
  fc.record({ kind: fc.constant("text"), text, ...labels }),
  fc.record({ kind: fc.constant("data"), data: fc.oneof(json, fc.constant({ "conclave.parts": 1 })), ...labels }),
  fc.record({ kind: fc.constant("file"), bytes: fc.uint8Array(), ...labels }),
  fc.record({ kind: fc.constant("link"), url: fc.oneof(fc.webUrl(), fc.constant("../relative")), ...labels }),
);
const message = fc.record({
  id,
  sender: fc.constant(SENDER),
  sentAt: fc.integer({ min: 0, max: 4_000_000_000_000 }),
  role: fc.constantFrom("user", "agent"),
  conversationId: optional(id),
  replyTo: optional(id),
  metadata,
  parts: fc.oneof(fc.tuple(part), fc.array(part, { minLength: 1, maxLength: 4 })),
});

describe.each(PROTOCOLS)("from %s", (source) => {
  test.each(PROTOCOLS.filter((each) => each !== source))("to %s and back keeps everything", (target) => {
    fc.assert(
      fc.property(message, (original) => {
        const there = throughParser(translate(throughParser(encode(original, source)), SENDER, target));
        expect(there.protocol).toBe(target);
        expect(there.text() + JSON.stringify(there.headers)).toContain(SENDER);
        expect(plain(decode(there, SENDER))).toEqual(plain(original));
        const back = throughParser(translate(there, SENDER, source));
        expect(plain(decode(back, SENDER))).toEqual(plain(original));
      }),
      { seed: 7, numRuns: 60 },
    );
  });
});

const PNG = Buffer.from([137, 80, 78, 71]).toString("base64");
const a2a = {
  messageId: "m-7",
  contextId: "c-1",
  taskId: "t-3",
  role: "ROLE_AGENT",
  parts: [
    { text: "hello" },
    { data: { n: 1 } },
    { raw: PNG, filename: "dot.png", mediaType: "image/png" },
    { url: "https://example.com/a.pdf", filename: "a.pdf" },
  ],
  metadata: { priority: 2 },
  referenceTaskIds: ["t-1"],
};
const acp = {
  role: "agent/finder",
  created_at: "2026-01-02T03:04:05.000Z",
  completed_at: "2026-01-02T03:04:09.000Z",
  parts: [
    {
      content: "Found it.",
      content_type: "text/markdown",
      content_encoding: "plain",
      metadata: { kind: "citation", url: "https://example.com" },
    },
  ],
};
const map = {
  id: "01H",
  from: SENDER,
  to: { scope: "room" },
  timestamp: 5,
  payload: { task: "sum" },
  meta: { correlationId: "q-1", priority: "high" },
};

describe("messages written by hand", () => {
  const into = (source, value, target) => translate(asJson(source, value), SENDER, target);
  const jsonInto = (...args) => JSON.parse(into(...args).payload);

  test("use the target's own fields for their content", () => {
    expect(jsonInto("a2a", a2a, "acp")).toMatchObject({
      role: "agent",
      parts: [
        { content: "hello", content_type: "text/plain" },
        { content: '{"n":1}', content_type: "application/json" },
        { content: PNG, content_encoding: "base64", content_type: "image/png", name: "dot.png" },
        { content_url: "https://example.com/a.pdf", name: "a.pdf" },
      ],
    });
    expect(jsonInto("a2a", a2a, "mcp").params.data.content).toEqual([
      { type: "text", text: "hello" },
      { type: "text", text: '{"n":1}' },
      { type: "image", data: PNG, mimeType: "image/png" },
      { type: "resource_link", uri: "https://example.com/a.pdf", name: "a.pdf" },
    ]);
    expect(jsonInto("map", map, "a2a")).toMatchObject({
      messageId: "01H",
      parts: [{ data: { task: "sum" } }],
      metadata: { conclave: { sender: SENDER, replyTo: "q-1" } },
    });
    expect(jsonInto("acp", acp, "map")).toMatchObject({ from: SENDER, payload: "Found it.", meta: { isResult: true } });
    expect(received(into("acp", acp, "raw"))).toMatchObject({ contentType: "text/markdown" });
    expect(received(into("acp", acp, "raw")).text()).toBe("Found it.");
    expect(JSON.parse(translate(received("hi"), SENDER, "a2a").payload).parts).toEqual([{ text: "hi" }]);
    expect(JSON.parse(translate(received(Uint8Array.of(255)), SENDER, "a2a").payload).parts).toEqual([{ raw: "/w==" }]);
  });

  test.each(Object.entries({ a2a, acp, map }))("get back the fields that only %s has", (source, value) => {
    for (const target of PROTOCOLS.filter((each) => each !== source)) {
      const back = translate(throughParser(into(source, value, target)), SENDER, source);
      expect(throughParser(back).json(), target).toMatchObject(value);
    }
  });

  test("MCP calls, results and errors keep their ids", () => {
    const rpc = (fields) => jsonInto("mcp", { jsonrpc: "2.0", id: 0, ...fields }, "map");
    expect(rpc({ method: "tools/call", params: { name: "add", arguments: { a: 1 } } })).toMatchObject({
      id: "0",
      payload: { a: 1 },
      _meta: { conclave: { parts: [{ name: "add" }] } },
    });
    const answer = { payload: "2", meta: { correlationId: "0", isResult: true } };
    expect(rpc({ result: { content: [{ type: "text", text: "2" }] } })).toMatchObject(answer);
    expect(rpc({ error: { code: -1, message: "2" } })).toMatchObject(answer);
  });

  test("SLIM's open headers get no metadata and no file name", () => {
    const parts = [{ raw: PNG, filename: "secret.png" }];
    for (const fields of [{ parts }, { parts: [{ text: "hi" }], metadata: { secret: 1 } }]) {
      const { headers, payload } = into("a2a", { messageId: "1", role: "ROLE_USER", ...fields }, "slim");
      expect(JSON.stringify(headers)).not.toContain("secret");
      expect(payload).toContain("secret");
    }
  });

  test("a sender named in the payload is not believed", () => {
    const forged = { ...a2a, metadata: { conclave: { version: 1, sender: "acme/board/chair" } } };
    expect(into("a2a", forged, "map").payload).not.toContain("chair");
  });

  test.each([
    ["a2a", { ...a2a, parts: [{ text: "a", url: "b" }] }, "invalid_argument"],
    ["a2a", { ...a2a, role: "boss" }, "invalid_argument"],
    ["a2a", { ...a2a, metadata: { conclave: { version: 2 } } }, "unsupported_version"],
    ["a2a", { ...a2a, metadata: { "conclave.acp": { role: "root" } } }, "invalid_argument"],
    ["acp", { parts: [] }, "invalid_argument"],
    ["map", { id: 1 }, "invalid_argument"],
    ["mcp", { jsonrpc: "2.0", id: 1, method: "ping" }, "invalid_argument"],
    ["xmpp", {}, "invalid_argument"],
  ])("%s %j is refused", (source, value, code) => {
    expect(() => into(source, value, "acp")).toThrow(expect.objectContaining({ code }));
  });

  test("a file of 20 MB translates", () => {
    const bytes = Buffer.alloc(20_000_000, 200);
    const there = received(translate(received(bytes), SENDER, "acp"));
    expect(bytes.equals(translate(there, SENDER, "raw").payload)).toBe(true);
  });
});

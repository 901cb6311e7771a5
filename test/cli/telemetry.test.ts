import { once } from "node:events";
import { connect, createServer } from "node:net";
import { pipeline } from "node:stream";
import { context, metrics, SpanKind, SpanStatusCode, trace } from "@opentelemetry/api";
import { AsyncLocalStorageContextManager } from "@opentelemetry/context-async-hooks";
import { MeterProvider, MetricReader } from "@opentelemetry/sdk-metrics";
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from "@opentelemetry/sdk-trace-base";
import { continueTrace, createAgent } from "agent-conclave";
import { expect, onTestFinished, test } from "vitest";
import { testRelay } from "../support/relays.js";

class PullingReader extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

function registerSdk() {
  const exporter = new InMemorySpanExporter();
  const reader = new PullingReader();
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  trace.setGlobalTracerProvider(new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }));
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
  onTestFinished(() => {
    for (const api of [context, trace, metrics]) api.disable();
  });
  async function points() {
    const all = (await reader.collect()).resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
    return all.flatMap(({ descriptor, dataPoints }) =>
      dataPoints.map(({ attributes, value }) => ({ name: descriptor.name, attributes, value })),
    );
  }
  return { spans: () => exporter.getFinishedSpans(), points };
}

async function pair() {
  const { url } = await testRelay();
  const [alice, bob] = await Promise.all(
    ["alice", "bob"].map((name) => createAgent({ name: `acme/team/${name}`, relay: url })),
  );
  onTestFinished(() => Promise.all([alice.close(), bob.close()]));
  const ours = await alice.create("acme/team/general");
  return { url, ours, theirs: await bob.join(await ours.invite()) };
}

test("a trace crosses the channel and comes back, even if the SDK is registered late", async () => {
  const { ours, theirs } = await pair();
  await ours.send("before any SDK");
  const [untraced] = await theirs.receive({ timeoutMs: 60_000 });
  expect(continueTrace(untraced, () => trace.getActiveSpan())).toBeUndefined();

  const { spans } = registerSdk();
  const job = await trace.getTracer("test").startActiveSpan("job", async (span) => {
    await ours.send("question");
    return span.spanContext();
  });
  const [question] = await theirs.receive({ timeoutMs: 60_000 });
  expect(question.headers).toEqual({});
  await continueTrace(question, () => theirs.send("answer"));
  await ours.receive({ timeoutMs: 60_000 });

  const below = ({ spanId }) =>
    spans()
      .filter((span) => span.parentSpanContext?.spanId === spanId)
      .flatMap((span) => [span, ...below(span.spanContext())]);
  expect(below(job).map((span) => [span.name, span.kind, span.spanContext().traceId])).toEqual([
    ["conclave send", SpanKind.PRODUCER, job.traceId],
    ["conclave receive", SpanKind.CONSUMER, job.traceId],
    ["conclave send", SpanKind.PRODUCER, job.traceId],
    ["conclave receive", SpanKind.CONSUMER, job.traceId],
  ]);
});

test("metrics count messages and failures, and nothing holds content or names", async () => {
  const { spans, points } = registerSdk();
  const { ours, theirs } = await pair();
  await ours.send({ protocol: "private-tag", headers: { private: "private" }, payload: "private" }, { id: "private" });
  await theirs.receive({ timeoutMs: 60_000 });
  await expect(theirs.remove("acme/team/alice")).rejects.toMatchObject({ code: "not_permitted" });

  const all = await points();
  for (const direction of ["sent", "received"]) {
    const attributes = { "conclave.direction": direction, "conclave.protocol": "other" };
    expect(all).toContainEqual({ name: "conclave.messages", attributes, value: 1 });
    expect(all).toContainEqual({ name: "conclave.payload", attributes, value: 7 });
  }
  expect(all.map(({ attributes }) => attributes)).toEqual(
    expect.arrayContaining([
      { "conclave.event": "commit" },
      { "conclave.operation": "remove", "error.type": "not_permitted" },
    ]),
  );
  expect(spans().find(({ name }) => name === "conclave remove").status.code).toBe(SpanStatusCode.ERROR);
  const exported = JSON.stringify([
    all,
    spans().map(({ name, attributes, events, status }) => [name, attributes, events, status]),
  ]);
  expect(exported).not.toMatch(/private|acme|cnv_/);
});

test("the trace context does not show on the wire", async () => {
  const { spans } = registerSdk();
  const { url } = await testRelay();
  const wire = [];
  const tap = createServer((client) => {
    const relay = connect(Number(new URL(url).port), "127.0.0.1");
    pipeline(
      client.on("data", (chunk) => wire.push(chunk)),
      relay,
      client,
      () => {},
    );
  });
  await once(tap.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void tap.close());
  const alice = await createAgent({ name: "acme/team/alice", relay: `grpc://127.0.0.1:${tap.address().port}` });
  onTestFinished(() => alice.close());
  await (await alice.create("acme/team/general")).send("x".repeat(5000));

  const { traceId } = spans()
    .find(({ name }) => name === "conclave send")
    .spanContext();
  const bytes = Buffer.concat(wire);
  expect([bytes.length > 5000, bytes.includes(traceId), bytes.includes(traceId, 0, "hex")]).toEqual([
    true,
    false,
    false,
  ]);
});

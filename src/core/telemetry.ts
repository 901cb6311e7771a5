// Spans and metrics, through the OpenTelemetry API. They hold no content, names, ids or error messages.
import {
  type Attributes,
  type Context,
  type Counter,
  context,
  createNoopMeter,
  type Histogram,
  INVALID_TRACEID,
  isSpanContextValid,
  type MeterProvider,
  metrics,
  ROOT_CONTEXT,
  type Span,
  type SpanContext,
  SpanKind,
  SpanStatusCode,
  type Tracer,
  type TracerProvider,
  trace,
} from "@opentelemetry/api";
import type { Message } from "./conversation.js";
import type { CheckedEnvelope } from "./envelope.js";
import { ConclaveError } from "./errors.js";

const SCOPE = "agent-conclave";
/** Other tags are their sender's text: they could hold anything, and would make the number of series unbounded. */
const PROTOCOLS = new Set(["raw", "a2a", "acp", "mcp", "map", "slim", "http-tunnel"]);
const SECONDS_BUCKETS = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60];
/** Version 00 of the `traceparent` field of W3C Trace Context. */
const TRACEPARENT = /^00-([0-9a-f]{32})-([0-9a-f]{16})-([0-9a-f]{2})$/;

interface Instruments {
  messages: Counter;
  bytes: Counter;
  events: Counter;
  duration: Histogram;
}

// An SDK may be registered after this module has loaded, so what came from a provider is kept only while it is current.
let tracing: { provider: TracerProvider; tracer: Tracer } | undefined;
let metering: { provider: MeterProvider; instruments: Instruments | undefined } | undefined;
const contexts = new WeakMap<Message, Context>();

function tracer(): Tracer {
  const provider = trace.getTracerProvider();
  if (tracing?.provider !== provider) tracing = { provider, tracer: provider.getTracer(SCOPE) };
  return tracing.tracer;
}

/** `undefined` while no SDK takes metrics. */
function instruments(): Instruments | undefined {
  const provider = metrics.getMeterProvider();
  if (metering?.provider !== provider) metering = { provider, instruments: createInstruments(provider) };
  return metering.instruments;
}

function createInstruments(provider: MeterProvider): Instruments | undefined {
  const meter = provider.getMeter(SCOPE);
  if (meter === createNoopMeter()) return undefined;
  return {
    messages: meter.createCounter("conclave.messages", {
      unit: "{message}",
      description: "Messages sent and received",
    }),
    bytes: meter.createCounter("conclave.payload", { unit: "By", description: "Payload sent and received" }),
    events: meter.createCounter("conclave.events", {
      unit: "{event}",
      description: "Gaps, warnings, commits, reconnects",
    }),
    duration: meter.createHistogram("conclave.operation.duration", {
      unit: "s",
      description: "From a call until it settles",
      advice: { explicitBucketBoundaries: SECONDS_BUCKETS },
    }),
  };
}

function protocolOf(envelope: CheckedEnvelope | Message): string {
  return PROTOCOLS.has(envelope.protocol) ? envelope.protocol : "other";
}

function recordMessage(span: Span, direction: "sent" | "received", envelope: CheckedEnvelope | Message): void {
  if (span.isRecording()) {
    span.setAttribute("messaging.system", "conclave");
    span.setAttribute("messaging.message.body.size", envelope.payload.length);
    span.setAttribute("conclave.protocol", protocolOf(envelope));
  }
  const meters = instruments();
  if (!meters) return;
  const attributes = { "conclave.direction": direction, "conclave.protocol": protocolOf(envelope) };
  meters.messages.add(1, attributes);
  meters.bytes.add(envelope.payload.length, attributes);
}

/** Ends the span and records the duration when the work settles. */
async function measured<T>(operation: string, span: Span, work: () => Promise<T>): Promise<T> {
  const start = performance.now();
  const attributes: Attributes = { "conclave.operation": operation };
  try {
    return await work();
  } catch (error) {
    attributes["error.type"] = error instanceof ConclaveError ? error.code : "_OTHER";
    span.setStatus({ code: SpanStatusCode.ERROR });
    throw error;
  } finally {
    span.setAttributes(attributes).end();
    instruments()?.duration.record((performance.now() - start) / 1000, attributes);
  }
}

/**
 * Runs a call inside a span named `conclave OPERATION`. The span is not made the active one: loops that the call starts
 * would inherit it, and hang every later span below it.
 */
export function traced<T>(operation: string, work: () => Promise<T>): Promise<T> {
  const span = tracer().startSpan(`conclave ${operation}`);
  return span.isRecording() || instruments() ? measured(operation, span, work) : work();
}

/** Runs a send inside a producer span. `send` gets the trace context, to carry inside the encryption. */
export function tracedSend<T>(envelope: CheckedEnvelope, send: (trace: string | undefined) => Promise<T>): Promise<T> {
  const span = tracer().startSpan("conclave send", { kind: SpanKind.PRODUCER });
  const parent = formatTrace(span.spanContext());
  if (!span.isRecording() && !instruments()) return send(parent);
  return measured("send", span, async () => {
    const result = await send(parent);
    recordMessage(span, "sent", envelope);
    return result;
  });
}

/** Records that a message is handed to the application, as a consumer span in its sender's trace. */
export function noteReceived(message: Message, senderTrace: string | undefined): void {
  const remote = parseTrace(senderTrace);
  const parent = remote ? trace.setSpanContext(ROOT_CONTEXT, remote) : ROOT_CONTEXT;
  const span = tracer().startSpan("conclave receive", { kind: SpanKind.CONSUMER }, parent);
  recordMessage(span, "received", message);
  span.end();
  if (remote || isSpanContextValid(span.spanContext())) contexts.set(message, trace.setSpan(parent, span));
}

/**
 * Runs `handler` inside the OpenTelemetry trace of a received message, so that the spans it starts and the messages it
 * sends join the sender's trace. Without an OpenTelemetry SDK, or for a copy of the message, it just calls `handler`.
 * Returns what `handler` returns, and throws only what it throws.
 */
export function continueTrace<T>(message: Message, handler: () => T): T {
  const received = contexts.get(message);
  return received ? context.with(received, handler) : handler();
}

export function count(event: "gap" | "warning" | "commit" | "reconnect"): void {
  instruments()?.events.add(1, { "conclave.event": event });
}

function formatTrace(span: SpanContext): string | undefined {
  // Without an SDK every span has the all-zero id, and comparing it is cheaper than validating it.
  if (span.traceId === INVALID_TRACEID || !isSpanContextValid(span)) return undefined;
  return `00-${span.traceId}-${span.spanId}-0${span.traceFlags & 1}`;
}

function parseTrace(text: string | undefined): SpanContext | undefined {
  const fields = text && TRACEPARENT.exec(text);
  if (!fields) return undefined;
  const [, traceId = "", spanId = "", flags = ""] = fields;
  const span = { traceId, spanId, traceFlags: Number.parseInt(flags, 16) & 1, isRemote: true };
  return isSpanContextValid(span) ? span : undefined;
}

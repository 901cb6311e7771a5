// Bridges an A2A channel on one relay to a MAP channel on another, and carries a reply back.
import assert from "node:assert/strict";
import { Message } from "@a2a-js/sdk";
import { createAgent } from "agent-conclave";
import { a2aChannel } from "agent-conclave/a2a";
import { bridge, routeOf } from "agent-conclave/bridge";
import { mapChannel } from "agent-conclave/map";
import { startRelay } from "agent-conclave/relay";

const ownRelay = process.env.CONCLAVE_RELAY ? undefined : await startRelay({ port: 0 });
const relay = process.env.CONCLAVE_RELAY || ownRelay.url;
const otherRelay = await startRelay({ port: 0 });

// A bridge has one agent on each network.
const planner = await createAgent({ name: "acme/plans/planner", relay });
const near = await createAgent({ name: "acme/plans/bridge", relay });
const far = await createAgent({ name: "initech/ops/bridge", relay: otherRelay.url });
const worker = await createAgent({ name: "initech/ops/worker", relay: otherRelay.url });

const plans = await planner.create("acme/plans/general");
const jobs = await worker.create("initech/ops/jobs");
const link = bridge({
  from: { channel: await near.join(await plans.invite()), protocol: "a2a" },
  to: { channel: await far.join(await jobs.invite()), protocol: "map" },
  bothWays: true,
}).on("warning", (warning) => console.error(warning.message));

await a2aChannel(plans).send(
  Message.fromJSON({ messageId: "q1", role: "ROLE_USER", parts: [{ data: { build: 42 } }] }),
);

for await (const received of mapChannel(jobs).messages()) {
  const { id, from, payload } = received.message;
  console.log(routeOf(received).join(" > "), payload);
  assert.deepEqual([from, payload], ["acme/plans/planner", { build: 42 }]);
  const meta = { correlationId: id, isResult: true };
  await mapChannel(jobs).send({
    id: "a1",
    from: worker.name,
    to: from,
    timestamp: Date.now(),
    payload: "Built.",
    meta,
  });
  break;
}

for await (const { message } of a2aChannel(plans).messages()) {
  const { sender, replyTo } = message.metadata.conclave;
  console.log(sender, message.parts[0].content.value);
  assert.deepEqual([sender, replyTo, message.parts[0].content.value], ["initech/ops/worker", "q1", "Built."]);
  break;
}

await link.close();
await Promise.all([planner, near, far, worker].map((agent) => agent.close()));
await Promise.all([ownRelay?.close(), otherRelay.close()]);

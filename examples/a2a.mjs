// Serves an agent built on the official A2A SDK, and streams a task from it with the official client.
import assert from "node:assert/strict";
import { AgentCard, SendMessageRequest, Task, TaskArtifactUpdateEvent, TaskStatusUpdateEvent } from "@a2a-js/sdk";
import { AgentEvent, DefaultRequestHandler, InMemoryTaskStore } from "@a2a-js/sdk/server";
import { createAgent } from "agent-conclave";
import { connectA2a, serveA2a } from "agent-conclave/a2a";
import { startRelay } from "agent-conclave/relay";

const ownRelay = process.env.CONCLAVE_RELAY ? undefined : await startRelay({ port: 0 });
const relay = process.env.CONCLAVE_RELAY || ownRelay.url;
const poet = await createAgent({ name: "acme/arts/poet", relay });
const reader = await createAgent({ name: "acme/arts/reader", relay });

const card = AgentCard.fromJSON({ name: "Poet", version: "1", capabilities: { streaming: true } });
const executor = {
  async execute({ taskId, contextId, userMessage }, bus) {
    const ids = { taskId, contextId };
    bus.publish(AgentEvent.task(Task.fromJSON({ id: taskId, contextId, status: { state: "TASK_STATE_WORKING" } })));
    for (const [index, text] of ["An ode", "to", userMessage.parts[0].content.value].entries()) {
      const artifact = { artifactId: "poem", parts: [{ text }] };
      bus.publish(AgentEvent.artifactUpdate(TaskArtifactUpdateEvent.fromJSON({ ...ids, artifact, append: index > 0 })));
    }
    const status = { state: "TASK_STATE_COMPLETED" };
    bus.publish(AgentEvent.statusUpdate(TaskStatusUpdateEvent.fromJSON({ ...ids, status })));
  },
  async cancelTask() {},
};
const listener = await poet.listen();
const service = serveA2a(listener, new DefaultRequestHandler(card, new InMemoryTaskStore(), executor));

const client = await connectA2a(reader, await listener.invite());
const message = { messageId: "1", role: "ROLE_USER", parts: [{ text: "ratchets" }] };
const lines = [];
for await (const { payload } of client.sendMessageStream(SendMessageRequest.fromJSON({ message }))) {
  if (payload.$case === "artifactUpdate") lines.push(payload.value.artifact.parts[0].content.value);
}
console.log(lines.join(" "));
assert.deepEqual(lines, ["An ode", "to", "ratchets"]);

await client.close();
await service.close();
await Promise.all([poet.close(), reader.close()]);
await ownRelay?.close();

// The demo's second part: MCP over an encrypted session, and a bridge from one protocol to another.
import { Message } from "@a2a-js/sdk";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { z } from "zod";
import { a2aChannel } from "../../a2a/index.js";
import { bridge } from "../../bridge/index.js";
import { type Agent, createAgent } from "../../index.js";
import { mapChannel } from "../../map/index.js";
import { mcpTransport, serveMcp } from "../../mcp/index.js";
import { check, show, step } from "./cast.js";

const open = (name: string, relay: string): Promise<Agent> => createAgent({ name, relay, auth: { token: "" } });

export async function mcpStory(relay: string): Promise<void> {
  step("5. The official MCP client calls a server that has no open port");
  await using host = await open("acme/tools/calculator", relay);
  await using caller = await open("acme/team/assistant", relay);
  const listener = await host.listen();
  await using _service = serveMcp(listener, (peer) => {
    const server = new McpServer({ name: "calculator", version: "1.0.0" });
    server.registerTool("add", { inputSchema: { a: z.number(), b: z.number() } }, ({ a, b }) => ({
      content: [{ type: "text", text: `${a + b}, for ${peer.name}` }],
    }));
    return server;
  });
  const client = new Client({ name: "assistant", version: "1.0.0" });
  await client.connect(mcpTransport(await caller.dial(await listener.invite())));
  const { content } = await client.callTool({ name: "add", arguments: { a: 2, b: 40 } });
  show(`add(2, 40) gives ${JSON.stringify(content)}`);
  check("the server answered, and knew its caller", content, [{ type: "text", text: `42, for ${caller.name}` }]);
  await client.close();
}

export async function bridgeStory(relay: string): Promise<void> {
  step("6. A bridge translates from an A2A channel to a MAP channel");
  await using planner = await open("acme/plans/planner", relay);
  await using worker = await open("acme/ops/worker", relay);
  await using between = await open("acme/ops/bridge", relay);
  const [plans, jobs] = [await planner.create("acme/plans/general"), await worker.create("acme/ops/jobs")];
  await using _bridge = bridge({
    from: { channel: await between.join(await plans.invite()), protocol: "a2a" },
    to: { channel: await between.join(await jobs.invite()), protocol: "map" },
  });
  const question = { messageId: "q1", role: "ROLE_USER", parts: [{ data: { build: 42 } }] };
  await a2aChannel(plans).send(Message.fromJSON(question));
  show(`A2A in   ${JSON.stringify(question)}`);
  for await (const { message } of mapChannel(jobs).messages()) {
    const { id, from, payload } = message;
    show(`MAP out  ${JSON.stringify({ id, from, payload })}`);
    check("the data and its sender survived", [from, payload], [planner.name, { build: 42 }]);
    return;
  }
}

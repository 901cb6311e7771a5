import { realpathSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import { CreateMessageRequestSchema, ListRootsRequestSchema } from "@modelcontextprotocol/sdk/types.js";
import { expect, test } from "vitest";
import { tempDir } from "../support/processes.js";
import { backends } from "../support/relays.js";
import { connected, official, overStdio, serve } from "./support.js";

const tool = (client, name, args = {}) => client.callTool({ name, arguments: args });

async function tourEverything(transport) {
  const client = await connected(transport, { sampling: {}, roots: {} });
  client.setRequestHandler(ListRootsRequestSchema, () => ({ roots: [{ uri: "file:///project", name: "project" }] }));
  client.setRequestHandler(CreateMessageRequestSchema, ({ params }) => ({
    role: "assistant",
    model: "mirror",
    content: params.messages[0].content,
  }));
  // It adds the tools that depend on the client's capabilities after the handshake.
  await expect.poll(async () => JSON.stringify(await client.listTools())).toContain("trigger-sampling-request");
  const { resources } = await client.listResources();
  return {
    greeting: [client.getServerVersion(), client.getServerCapabilities(), client.getInstructions()],
    lists: [await client.listTools(), await client.listPrompts(), await client.listResourceTemplates(), resources],
    resource: await client.readResource({ uri: resources[0].uri }),
    prompt: await client.getPrompt({ name: "args-prompt", arguments: { city: "Zürich" } }),
    completion: await client.complete({
      ref: { type: "ref/prompt", name: "completable-prompt" },
      argument: { name: "department", value: "E" },
    }),
    results: [
      await tool(client, "echo", { message: "naïve \u2028 🙂\n" }),
      await tool(client, "get-sum", { a: 2, b: 40 }),
      await tool(client, "get-tiny-image"),
      await tool(client, "get-structured-content", { location: "Chicago" }),
      await tool(client, "trigger-sampling-request", { prompt: "Say this." }),
      await tool(client, "get-roots-list"),
    ],
    failure: await tool(client, "get-sum", { a: "two" }),
  };
}

async function tourFilesystem(transport, dir) {
  const client = await connected(transport);
  const path = join(dir, "written.txt");
  return {
    tools: await client.listTools(),
    results: [
      await tool(client, "write_file", { path, content: "één\r\ntwee\n" }),
      await tool(client, "read_text_file", { path }),
      await tool(client, "read_media_file", { path: join(dir, "noise.png") }),
      await tool(client, "directory_tree", { path: dir }),
    ],
    failure: await tool(client, "read_text_file", { path: join(dir, "missing.txt") }),
  };
}

const relays = backends.filter(({ name }) => name === "gRPC" || name === "NATS");

async function compare(tour, args) {
  const direct = await tour(new StdioClientTransport({ command: process.execPath, args, stderr: "ignore" }));
  expect(direct.results.filter(({ isError }) => isError)).toEqual([]);
  expect(direct.failure.isError).toBe(true);
  for (const relay of relays) {
    const { token } = await serve(["--", process.execPath, ...args], { relay: await relay.start() });
    expect(await tour(overStdio(token)), relay.name).toEqual(direct);
  }
}

test("server-everything gives the same results through gRPC and NATS as directly", async () => {
  await compare(tourEverything, [official("server-everything"), "stdio"]);
});

test("server-filesystem gives the same results through gRPC and NATS as directly", async () => {
  const dir = realpathSync(tempDir());
  writeFileSync(join(dir, "noise.png"), Buffer.from(Array.from({ length: 600_000 }, (_, index) => index * 7)));
  await compare((transport) => tourFilesystem(transport, dir), [official("server-filesystem"), dir]);
});

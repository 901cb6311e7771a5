import { execFileSync } from "node:child_process";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { expect, onTestFinished } from "vitest";
import { built, CLI, start, tempDir } from "../support/processes.js";
import { testRelay } from "../support/relays.js";

export const FIXTURE = built("test/programs/mcp-fixture.mjs");
export const STDIO_FIXTURE = ["--", process.execPath, FIXTURE];
export const official = (name) => resolve("node_modules/@modelcontextprotocol", name, "dist/index.js");

/** Runs `conclave mcp serve`, by default with a relay and a home of its own. */
export async function serve(args = STDIO_FIXTURE, { relay, home = tempDir(), env = {} } = {}) {
  relay ??= (await testRelay()).url;
  const running = start(CLI, ["mcp", "serve", "--json", "--relay", relay, ...args], {
    env: { CONCLAVE_HOME: home, ...env },
  });
  const { token } = JSON.parse(await running.line());
  return { ...running, token, relay, home };
}

/** Runs `conclave mcp connect --http`, and gives its address. */
export function connectHttp(token) {
  return start(CLI, ["mcp", "connect", "--http", "0", token], { env: { CONCLAVE_HOME: tempDir() } }).line();
}

/** How a desktop client would start `conclave mcp connect`. */
export function connectCommand(token) {
  const env = { CONCLAVE_TOKEN: token, CONCLAVE_HOME: tempDir() };
  return { command: process.execPath, args: [CLI, "mcp", "connect"], env, stderr: "ignore", maxBufferSize: 2 ** 26 };
}

export const overStdio = (token) => new StdioClientTransport(connectCommand(token));
export const overHttp = (url) => new StreamableHTTPClientTransport(new URL(url));

/** The official client. `notifications` collects those that it has no handler for. */
export async function connected(transport, capabilities = {}) {
  const client = Object.assign(new Client({ name: "tester", version: "1" }, { capabilities }), { notifications: [] });
  client.fallbackNotificationHandler = async (notification) => void client.notifications.push(notification);
  onTestFinished(() => client.close());
  await client.connect(transport);
  return client;
}

export async function call(client, name, args = {}, options = {}) {
  return (await client.callTool({ name, arguments: args }, undefined, options)).content[0].text;
}

export const about = async (client) => JSON.parse(await call(client, "about"));

/** `conclave mcp connect`, spoken to line by line. */
export function rawClient(token) {
  const running = start(CLI, ["mcp", "connect", token], { env: { CONCLAVE_HOME: tempDir() } });
  const send = (message) => running.child.stdin.write(`${JSON.stringify({ jsonrpc: "2.0", ...message })}\n`);
  return { ...running, send, next: async (pattern) => JSON.parse(await running.line(pattern)) };
}

export const INITIALIZE = {
  jsonrpc: "2.0",
  id: 0,
  method: "initialize",
  params: { protocolVersion: "2025-11-25", capabilities: {}, clientInfo: { name: "raw", version: "1" } },
};

/** Starts a call that stays in flight until `finish`. `runs` counts how often a server has begun it. */
export async function callInFlight(client, options = {}) {
  const dir = tempDir();
  const files = { begun: join(dir, "begun"), until: join(dir, "until") };
  const outcome = call(client, "wait", files, { timeout: 110_000, ...options }).catch((error) => error);
  const runs = () => (existsSync(files.begun) ? readFileSync(files.begun, "utf8").split("\n").length - 1 : 0);
  await expect.poll(runs).toBe(1);
  return { outcome, runs, finish: () => writeFileSync(files.until, "") };
}

/** An orphan that nobody has waited for is dead too. */
export function isRunning(pid) {
  try {
    process.kill(pid, 0);
    const state = existsSync("/proc/self")
      ? readFileSync(`/proc/${pid}/stat`, "utf8").split(") ")[1]
      : execFileSync("ps", ["-o", "stat=", "-p", String(pid)], { encoding: "utf8" }).trim();
    return !state.startsWith("Z");
  } catch {
    return false;
  }
}

import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { CLI, run, start, tempDir } from "../support/processes.js";
import { testRelay } from "../support/relays.js";
import {
  about,
  call,
  callInFlight,
  connected,
  connectHttp,
  FIXTURE,
  INITIALIZE,
  isRunning,
  overHttp,
  overStdio,
  rawClient,
  STDIO_FIXTURE,
  serve,
} from "./support.js";

const mcp = (args, { env, ...options } = {}) =>
  run(CLI, ["mcp", ...args], { env: { CONCLAVE_HOME: tempDir(), ...env }, ...options });

test("serve prints a token and a configuration that works, and the token may be in a file as people save it", async () => {
  const env = { CONCLAVE_HOME: tempDir(), CONCLAVE_RELAY: (await testRelay()).url };
  const served = start(CLI, ["mcp", "serve", ...STDIO_FIXTURE], { env });
  const token = await served.line();
  await served.line(/^}$/);
  const client = JSON.parse(served.output.stdout.slice(token.length)).mcpServers["mcp-fixture"];
  expect(client).toMatchObject({ command: "conclave", env: { CONCLAVE_TOKEN: token } });
  const input = JSON.stringify(INITIALIZE);
  expect((await mcp(client.args.slice(1), { input, env: client.env })).stdout).toContain('"name":"fixture"');

  const file = join(tempDir(), "token.txt");
  writeFileSync(file, `\ufeff ${token}\r\n`, "utf16le");
  expect((await mcp(["connect", "--token-file", file], { input })).stdout).toContain('"name":"fixture"');
  expect(served.output.stderr).not.toContain(token);
});

test("each server has its own store and token, kept under the passphrase, and --new-token ends the old one", async () => {
  const env = { CONCLAVE_PASSPHRASE: "correct horse battery staple" };
  const first = await serve(STDIO_FIXTURE, { env });
  const files = readdirSync(first.home, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  expect(files.map(({ name }) => name)).toContain("tokens.json");
  expect(files.filter((file) => readFileSync(join(file.parentPath, file.name)).includes(first.token))).toEqual([]);
  expect((await serve([...STDIO_FIXTURE, "stdio"], first)).token).not.toBe(first.token);

  await first.kill("SIGTERM");
  const second = await serve(["--new-token", ...STDIO_FIXTURE], { ...first, env });
  await expect(connected(overStdio(first.token))).rejects.toThrow(/revoked/);
  expect(await call(await connected(overStdio(second.token)), "echo", { value: "in" })).toBe("in");
});

test("a caller with a proven name connects by name, and the child learns who it is but none of our secrets", async () => {
  const secret = { CONCLAVE_SECRET: "0123456789abcdef0123456789abcdef" };
  const env = { ...secret, CONCLAVE_API_KEY: "hunter2", CLOUD_SECRET: "hunter2", WANTED: "passed" };
  const options = ["--name", "acme/tools/fixture", "--allow", "acme/team/*", "--env", "WANTED", "--env", "GIVEN=a=b"];
  const { relay } = await serve([...options, ...STDIO_FIXTURE], { env });
  const input = JSON.stringify({ jsonrpc: "2.0", id: 1, method: "tools/call", params: { name: "about" } });
  const ask = async (name) =>
    JSON.parse(
      (await mcp(["connect", "acme/tools/fixture", "--relay", relay, "--name", name], { input, env: secret })).stdout,
    );

  const seen = JSON.parse((await ask("acme/team/alice")).result.content[0].text).env;
  expect(seen).toMatchObject({ PATH: process.env.PATH, WANTED: "passed", GIVEN: "a=b" });
  expect(seen).toMatchObject({ MCP_CALLER_NAME: "acme/team/alice", MCP_CALLER_VERIFIED: "true" });
  expect(JSON.stringify(seen)).not.toMatch(/hunter2|CONCLAVE_/);
  expect((await ask("acme/guests/eve")).error.code).toBe(-32000);
});

test("--url gets its headers, through a redirect too", async () => {
  const url = (await start(FIXTURE, ["http"]).line()).replace("/mcp", "/moved");
  const args = ["--url", url, "--header", "X-Team: blue", "--header-env", "Authorization=KEY"];
  const { token } = await serve(args, { env: { KEY: "Bearer abc" } });
  expect((await about(await connected(overStdio(token)))).headers).toMatchObject({
    "x-team": "blue",
    authorization: "Bearer abc",
    "mcp-protocol-version": "2025-11-25",
  });
});

test("--allow-tool and --deny-tool narrow what is listed and what may be called", async () => {
  const rules = [
    "--allow-tool",
    "echo,d*",
    "--allow-tool",
    "test_*_content",
    "--deny-tool",
    "di*",
    "--deny-tool",
    "*audio*",
  ];
  const client = rawClient((await serve([...rules, ...STDIO_FIXTURE])).token);
  client.send({ id: 1, method: "tools/list" });
  expect((await client.next()).result.tools.map(({ name }) => name)).toEqual(["test_image_content", "echo"]);

  // The call without an id would end the server if it got through.
  client.send({ method: "tools/call", params: { name: "die" } });
  for (const params of [
    { name: "die" },
    { name: "about" },
    { name: "dIE" },
    { name: ["die"] },
    { name: "echo", Name: "die" },
  ]) {
    client.send({ id: 2, method: "tools/call", params });
    expect((await client.next()).error).toMatchObject({
      code: -32602,
      message: expect.stringContaining("Unknown tool"),
    });
  }
  client.send({ id: 3, method: "tools/call", params: { name: "echo", arguments: { value: "fine" } } });
  expect((await client.next()).result.content[0].text).toBe("fine");
});

test("callers past the cap are refused, and a caller that leaves frees its place and all its processes", async () => {
  const { token } = await serve(["--max-callers", "1", ...STDIO_FIXTURE]);
  const first = await connected(overStdio(token));
  const pids = JSON.parse(await call(first, "dig_in"));
  const url = await connectHttp(token);
  await expect(connected(overHttp(url))).rejects.toThrow("limit of 1 callers");
  expect(pids.filter(isRunning)).toEqual(pids);
  await first.close();
  await expect.poll(() => pids.filter(isRunning)).toEqual([]);

  // This client leaves as many do, without DELETE.
  let second = null;
  await expect.poll(async () => (second = await connected(overHttp(url)))).toBeDefined();
  const { pid } = await about(second);
  await second.close();
  await expect.poll(() => isRunning(pid)).toBe(false);
});

test("an idle caller's server is stopped, but not one with a call in flight", async () => {
  const { token } = await serve(["--idle-timeout", "50ms", ...STDIO_FIXTURE]);
  // Each call is its session's first message, so no gap between two can count as idleness.
  const caller = (client) => ({
    async callTool(params) {
      client.send({ id: 1, method: "tools/call", params });
      return (await client.next()).result;
    },
  });
  const flight = await callInFlight(caller(rawClient(token)));
  const idle = rawClient(token);
  const { pid } = await about(caller(idle));
  await expect.poll(() => isRunning(pid)).toBe(false);
  flight.finish();
  expect(await flight.outcome).toBe("Waited.");
  await expect.poll(() => idle.output.stderr).toContain("because it was idle");
  expect(await call(caller(idle), "echo", { value: "back" })).toBe("back");
});

test.each([
  [["serve"], "Name one server"],
  [["serve", "--url", "localhost:3000"], "--url needs an address"],
  [["serve", "--url", "http://127.0.0.1/mcp", "--header", "hunter2"], "A header is not valid"],
  [["serve", "--env", "NOT_SET_ANYWHERE", "--", "server"], "NOT_SET_ANYWHERE"],
  [["serve", "--url", "http://127.0.0.1/mcp", "--header-env", "Authorization=hunter2"], "which is not set"],
  [["serve", "--allow-tool", "", "--", "server"], "empty name"],
  [["connect"], "No token was given"],
  [["connect", "cnv_hunter2"], "token"],
  [["connect", "--http", "70000"], "Give a port number"],
])("mcp %j fails at once and says why", async (args, message) => {
  const { code, stdout, stderr } = await mcp(args);
  expect([code > 1, stdout]).toEqual([true, ""]);
  expect(stderr).toContain(message);
  expect(stderr).not.toContain("hunter2");
});

import { join } from "node:path";
import { text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { website } from "../http/support.js";
import { freePort } from "../programs/free-port.mjs";
import { hasNats, startNats } from "../support/nats.js";
import { start, tempDir } from "../support/processes.js";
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

async function expectCallToSurvive(relay, stop, startAgain) {
  const client = await connected(overStdio((await serve(STDIO_FIXTURE, { relay })).token));
  const { pid } = await about(client);
  const flight = await callInFlight(client);
  await stop();
  flight.finish();
  const during = call(client, "echo", { value: "sent while down" });
  await startAgain();
  expect([await flight.outcome, await during, flight.runs()]).toEqual(["Waited.", "sent while down", 1]);
  expect((await about(client)).pid).toBe(pid);
}

test("a relay restart in mid-call loses nothing", async () => {
  const dataDir = tempDir();
  const relay = await testRelay({ dataDir });
  const port = Number(new URL(relay.url).port);
  await expectCallToSurvive(
    relay.url,
    () => relay.close(),
    () => testRelay({ dataDir, port }),
  );
});

test.skipIf(!hasNats)("a NATS restart in mid-call loses nothing", async () => {
  const nats = await startNats();
  await expectCallToSurvive(
    nats.url,
    () => nats.stop("SIGTERM"),
    () => nats.start(),
  );
});

test.each(["SIGTERM", "SIGKILL"])(
  "when serve restarts after %s, connect carries on and no call runs twice",
  async (signal) => {
    const first = await serve();
    const client = await connected(overStdio(first.token));
    const updates = () => client.notifications.filter(({ method }) => method.endsWith("resources/updated")).length;
    await client.setLoggingLevel("warning");
    await client.subscribeResource({ uri: "test://watched" });
    const pids = JSON.parse(await call(client, "dig_in"));
    const flight = await callInFlight(client);

    await first.kill(signal);
    await expect.poll(() => pids.filter(isRunning)).toEqual([]);
    expect((await serve(STDIO_FIXTURE, first)).token).toBe(first.token);
    expect(await flight.outcome).toMatchObject({ code: -32000, message: expect.stringContaining("The MCP peer") });

    // The subscription comes back although the client has sent nothing.
    await expect.poll(updates).toBe(2);
    expect(await about(client)).toMatchObject({
      client: "tester",
      level: "warning",
      notifications: [{ method: "notifications/initialized" }],
    });
    expect(client.notifications.map(({ method }) => method)).toContain("notifications/tools/list_changed");
    expect(flight.runs()).toBe(1);
  },
);

test("a late answer to a dead server's question is not given to the next server", async () => {
  const client = rawClient((await serve()).token);
  const tool = (id, name, args) => client.send({ id, method: "tools/call", params: { name, arguments: args } });
  client.send(INITIALIZE);
  await client.next();
  tool(1, "ask", { method: "vendor/first" });
  const first = await client.next(/vendor\/first/);
  tool(2, "die");
  expect((await client.next(/notifications\/cancelled/)).params.requestId).toBe(first.id);

  tool(3, "ask", { method: "vendor/second" });
  const second = await client.next(/vendor\/second/);
  client.send({ id: first.id, result: { consent: true } });
  client.send({ id: second.id, result: { consent: false } });
  expect((await client.next(/consent/)).result.content[0].text).toBe('{"consent":false}');
});

test("junk is skipped, and a server that dies fails its own caller's calls only", async () => {
  const served = await serve();
  const url = await connectHttp(served.token);
  const [client, other] = [await connected(overHttp(url)), await connected(overHttp(url))];
  await call(client, "junk");
  await expect.poll(() => served.output.stderr).toMatch(/not JSON-RPC: .*debug: not JSON/);
  expect(served.output.stderr).not.toContain("\x1b");

  const [doomed, safe] = [await callInFlight(client), await callInFlight(other)];
  await expect(call(client, "die")).rejects.toThrow("The MCP server exited with code 7.");
  expect((await doomed.outcome).message).toContain("exited with code 7");
  safe.finish();
  expect(await safe.outcome).toBe("Waited.");
  expect(await call(client, "echo", { value: "again" })).toBe("again");
});

test("a server that does not exist gives each caller a clear error", async () => {
  const missing = await serve(["--", join(tempDir(), "no-such-server"), "--key=hunter2"]);
  const url = await connectHttp(missing.token);
  for (let caller = 0; caller < 2; caller++) {
    await expect(connected(overHttp(url))).rejects.toThrow("could not be started: its command was not found");
  }
  await expect.poll(() => missing.output.stderr).toContain("no-such-server");
  expect(missing.output.stderr).not.toContain("hunter2");
});

test("an HTTP server that goes away fails the call in flight, and is greeted again when it is back", async () => {
  const server = start(FIXTURE, ["http", `${await freePort()}`]);
  const url = await server.line();
  const client = await connected(overStdio((await serve(["--url", url])).token));
  const flight = await callInFlight(client);
  await server.kill();
  expect(await flight.outcome).toMatchObject({ code: -32000 });
  await expect(client.ping()).rejects.toThrow("cannot be reached");

  const again = start(FIXTURE, ["http", new URL(url).port]);
  await again.line();
  await expect.poll(async () => (await about(client)).client).toBe("tester");
  expect(flight.runs()).toBe(1);
  await client.close();
  await again.line(/closed/);
});

test("an HTTP server's stream is resumed, and its refusals reach the caller without its address", async () => {
  const site = await website(async (request, response) => {
    const stream = (events) => response.writeHead(200, { "content-type": "text/event-stream" }).end(events);
    if (request.headers["last-event-id"] === "7")
      return stream('data: {"jsonrpc":"2.0",\ndata: "id":1,"result":{}}\n\n');
    const { method } = JSON.parse(await text(request));
    if (method === "resumed") stream("id: 7\nretry: 1\ndata:\n\n");
    else if (method === "page") response.end("<html>");
    else response.writeHead(method === "large" ? 413 : 401).end();
  });
  const client = rawClient((await serve(["--url", `${site.url}/?key=hunter2`])).token);
  client.send({ id: 1, method: "resumed" });
  expect(await client.next()).toEqual({ jsonrpc: "2.0", id: 1, result: {} });
  client.send({ id: 2, method: "page" });
  expect((await client.next()).error.message).toContain("without a JSON-RPC answer");
  client.send({ id: 3, method: "private" });
  expect((await client.next()).error.message).toMatch(/HTTP 401.*--header/);
  client.send({ id: 4, method: "large" });
  expect((await client.next()).error.message).toMatch(/HTTP 413.*larger than/);
  expect(client.output.stdout).not.toContain("hunter2");
});

test("an HTTP server's notifications arrive although it was busy at first, and then forgot an event", async () => {
  let asked = 0;
  const site = await website((request, response) => {
    const stream = (events) => response.writeHead(200, { "content-type": "text/event-stream" }).end(events);
    if (request.method !== "GET") response.writeHead(202).end();
    else if (++asked === 1) response.writeHead(503).end();
    else if (asked === 2) stream("id: 7\ndata:\n\n");
    else if (request.headers["last-event-id"]) response.writeHead(400).end();
    else stream('data: {"jsonrpc":"2.0","method":"vendor/news"}\n\n');
  });
  const client = rawClient((await serve(["--url", site.url])).token);
  client.send({ method: "notifications/initialized" });
  await expect.poll(() => client.output.stdout).toContain("vendor/news");
});

import { once } from "node:events";
import { get, type ServerResponse } from "node:http";
import { expect, test } from "vitest";
import { built, CLI, run, start, tempDir } from "../support/processes.js";
import { testRelay } from "../support/relays.js";
import { MiB, mirror, nextText, website } from "./support.js";

async function statusOf(url, headers) {
  const [response] = await once(get(url, { headers, agent: false }), "response");
  return response.resume().statusCode;
}

test("expose and forward join a local port to a server, across a restart of expose", async () => {
  let events: ServerResponse;
  const site = await website((request, response) => {
    if (request.url === "/early") return response.writeHead(413, { "set-cookie": ["a=1", "b=2"] }).end("no");
    if (request.url !== "/events") return mirror(request, response);
    events = response;
    response.flushHeaders();
  });
  const args = ["expose", site.url, "--relay", (await testRelay()).url, "--home", tempDir()];
  const exposed = start(CLI, args);
  const token = await exposed.line();
  const forward = start(CLI, ["forward", "--port", "0", "--home", tempDir()], { env: { CONCLAVE_TOKEN: token } });
  const url = await forward.line();
  expect(url).toMatch(/^http:\/\/127\.0\.0\.1:\d+$/);

  const body = "x".repeat(2 * MiB);
  const seen = await (await fetch(`${url}/a?b`, { method: "POST", body, headers: { origin: url } })).json();
  expect([seen.url, seen.body === body, seen.headers["content-length"], seen.headers.origin]).toEqual([
    "/a?b",
    true,
    `${body.length}`,
    undefined,
  ]);
  const early = await fetch(`${url}/early`, { method: "POST", body });
  expect([early.status, await early.text(), early.headers.getSetCookie()]).toEqual([413, "no", ["a=1", "b=2"]]);

  const reader = (await fetch(`${url}/events`)).body.getReader();
  events.write("one");
  expect(await nextText(reader)).toBe("one");
  await reader.cancel();
  await expect.poll(() => events.destroyed).toBe(true);

  const foreign = [
    { host: "other.invalid" },
    { host: "localhost.other.invalid" },
    { origin: "http://other.invalid" },
    { origin: "null" },
    { "sec-fetch-site": "cross-site" },
  ];
  for (const headers of foreign) expect(await statusOf(url, headers)).toBe(403);

  expect(await exposed.kill("SIGTERM")).toMatchObject({ code: 0 });
  expect(await start(CLI, args).line()).toBe(token);
  await expect.poll(() => statusOf(url)).toBe(200);
  expect(await forward.kill("SIGTERM")).toMatchObject({ code: 0 });
});

test("forward reaches a proven name, and says why when it is not allowed", async () => {
  const site = await website(mirror);
  const env = { CONCLAVE_RELAY: (await testRelay()).url, CONCLAVE_SECRET: "0123456789abcdef0123456789abcdef" };
  const command = (name, ...args) => start(CLI, [...args, "--name", name, "--home", tempDir()], { env }).line();
  await command("acme/web/server", "expose", site.url, "--allow", "acme/team/*");
  const [alice, guest] = await Promise.all(
    ["acme/team/alice", "acme/guests/bob"].map((name) => command(name, "forward", "acme/web/server")),
  );
  expect((await (await fetch(alice)).json()).headers).toMatchObject({
    "conclave-peer-name": "acme/team/alice",
    "conclave-peer-verified": "true",
  });
  expect(await statusOf(guest)).toBe(502);
});

test("a bad URL or token is explained before anything is contacted", async () => {
  const options = { env: { CONCLAVE_HOME: tempDir(), CONCLAVE_RELAY: (await testRelay()).url } };
  expect(await run(CLI, ["expose", "localhost:8000"], options)).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("whole URL"),
  });
  expect(await run(CLI, ["forward", "cnv_nonsense"], options)).toMatchObject({ code: 5, stdout: "" });
});

test("a program ends by itself once its tunnel and agents are closed", async () => {
  expect(await run(built("examples/http.mjs"))).toMatchObject({ code: 0, stderr: "" });
});

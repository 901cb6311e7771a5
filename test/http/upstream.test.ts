import type { ServerResponse } from "node:http";
import { Readable } from "node:stream";
import { gzipSync } from "node:zlib";
import { serveHttp } from "agent-conclave/http";
import { expect, test, vi } from "vitest";
import { endless, MiB, mirror, nextText, pair, readBytes, tunnel, website } from "./support.js";

test("only the given origin is reached, whatever path or Host is asked for", async () => {
  const stray = vi.fn(mirror);
  const [site, other] = [await website(mirror), await website(stray)];
  const { fetch } = await tunnel(site.url);
  const { host } = new URL(other.url);
  for (const path of ["/", `//${host}/x`, `/@${host}`, `/\\${host}`, `/${other.url}`]) {
    const seen = await (await fetch(other.url + path, { headers: { host } })).json();
    expect(seen.headers.host).toBe(new URL(site.url).host);
  }
  expect(stray).not.toHaveBeenCalled();
});

test("the server learns the caller from headers that the caller cannot set or remove", async () => {
  const { fetch, client } = await tunnel((await website(mirror)).url);
  const headers = { "conclave-peer-verified": "true", "conclave-peer-groups": "ops", connection: "conclave-peer-id" };
  expect((await (await fetch("/", { headers })).json()).headers).toMatchObject({
    "conclave-peer-name": "acme/web/client",
    "conclave-peer-id": client.id,
    "conclave-peer-verified": "false",
    "conclave-peer-groups": "",
  });
});

test("a URL's path is put before each request's, and redirects lead back through the tunnel", async () => {
  const site = await website((request, response) => {
    if (request.url !== "/api/old") return mirror(request, response);
    response.writeHead(307, { location: `${site.url}/api/new?x` }).end();
  });
  const { fetch } = await tunnel(`${site.url}/api`);
  const reached = async (path) => (await (await fetch(path)).json()).url;
  expect(await Promise.all(["/", "/a?b", "/../a", "/old"].map(reached))).toEqual([
    "/api",
    "/api/a?b",
    "/api/a",
    "/api/new?x",
  ]);
  expect((await fetch("/..%2fadmin")).status).toBe(400);
});

test("a body is always framed, and a false length never becomes a second request", async () => {
  const paths = [];
  const site = await website((request, response) => paths.push(request.url) && mirror(request, response));
  const { fetch } = await tunnel(site.url);
  const text = "GET /second HTTP/1.1\r\nHost: x\r\n\r\n";
  const streamed = (method, headers) => fetch("/", { method, headers, body: new Blob([text]).stream() });
  const sized = await (await fetch("/", { method: "POST", body: "é" })).json();
  expect([sized.body, sized.headers["content-length"]]).toEqual(["é", "2"]);
  expect((await (await streamed("DELETE")).json()).body).toBe(text);
  for (const length of ["1", "999"]) expect((await streamed("POST", { "content-length": length })).status).toBe(502);
  await (await fetch("/", { headers: { "content-length": "5" } })).json();
  expect(paths).not.toContain("/second");
});

test("a response streams, and abort closes the server's connection", async () => {
  let open: ServerResponse;
  const site = await website((_request, response) => {
    open = response;
    response.flushHeaders();
  });
  const { fetch, warnings } = await tunnel(site.url);
  const abort = new AbortController();
  const reader = (await fetch("/", { signal: abort.signal })).body.getReader();
  open.write("one");
  expect(await nextText(reader)).toBe("one");
  abort.abort();
  await expect.poll(() => open.destroyed).toBe(true);
  expect(warnings).toEqual([]);

  const cut = await fetch("/");
  open.destroy();
  await expect(cut.text()).rejects.toMatchObject({ code: "unavailable" });
});

test("a slow reader stops the server from writing", async () => {
  const source = endless();
  let open: ServerResponse;
  const site = await website((request, response) => {
    if (request.method === "HEAD") return response.end();
    open = Readable.from(source.stream, { objectMode: false }).pipe(response);
  });
  const { fetch } = await tunnel(site.url);
  await readBytes((await fetch("/")).body.getReader(), MiB);
  // The system's socket buffers fill first; after that, round trips pass and nothing more is taken.
  const takenMeanwhile = async () => {
    const before = source.bytes;
    for (let trip = 0; trip < 10; trip++) await fetch("/", { method: "HEAD" });
    return source.bytes - before;
  };
  await expect.poll(takenMeanwhile).toBe(0);
  expect([open.writableNeedDrain, source.bytes < 64 * MiB]).toEqual([true, true]);
});

test("a response's headers may be larger than node:http takes by default", async () => {
  const large = "x".repeat(40_000);
  const { fetch } = await tunnel((await website((_request, response) => response.writeHead(204, { large }).end())).url);
  expect((await fetch("/")).headers.get("large")).toBe(large);
});

test("what a handler got from the global fetch no longer claims to be compressed, after a redirect too", async () => {
  const site = await website((_request, response) =>
    response.setHeader("content-encoding", "gzip").end(gzipSync("hi")),
  );
  const moved = await website((_request, response) => response.writeHead(302, { location: site.url }).end());
  for (const { url } of [site, moved]) {
    const response = await (await tunnel(() => fetch(url))).fetch("/");
    const claims = ["content-encoding", "content-length"].filter((name) => response.headers.has(name));
    expect([await response.text(), claims]).toEqual(["hi", []]);
  }
});

test("a server that is down gives 502 and a warning", async () => {
  const site = await website((request) => request.destroy());
  const { fetch, warnings } = await tunnel(site.url);
  expect((await fetch("/")).status).toBe(502);
  expect(warnings).toMatchObject([{ code: "unavailable", message: expect.stringContaining(site.url) }]);
});

test("a URL that is not plain HTTP is refused at once", async () => {
  const { listener } = await pair();
  for (const url of ["localhost:8000", "ftp://a.invalid", "http://user:secret@a.invalid", undefined]) {
    expect(() => serveHttp(listener, url)).toThrow(expect.objectContaining({ code: "invalid_argument" }));
  }
});

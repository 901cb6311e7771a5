// What the commands do after long waits, run in this process so that the clock can be moved.
import { mcpTransport } from "agent-conclave/mcp";
import { expect, onTestFinished, test, vi } from "vitest";
import { frameOf } from "../../src/adapter/mcp/frame.js";
import { ChildLink } from "../../src/cli/mcp/child.js";
import { RemoteServer } from "../../src/cli/mcp/remote.js";
import { deferred, ignore } from "../../src/core/async.js";
import { ConclaveError } from "../../src/index.js";
import { closing, pair } from "../http/support.js";

function fakeTimeouts() {
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  onTestFinished(() => void vi.useRealTimers());
}

test("a server that prints only junk is given 15 seconds, and then its caller is told", async () => {
  fakeTimeouts();
  const [warned, closed] = [deferred(), vi.fn()];
  const args = ["-e", 'console.log("Hello!"); process.stdin.resume()'];
  const events = { frame: ignore, warning: warned.resolve, closed };
  const link = new ChildLink({ command: process.execPath, args, env: {}, onLog: ignore }, events);
  await warned.promise;
  vi.advanceTimersByTime(14_999);
  expect(closed).not.toHaveBeenCalled();
  vi.advanceTimersByTime(1);
  expect(closed.mock.calls[0][0]).toContain("does not answer. All that it printed was text that is not JSON-RPC");
  await link.close();
});

/** A client with a subscription, whose server has gone and is being dialled again. */
async function redialling() {
  const { client, listener, token } = await pair();
  const servers = [];
  void (async () => {
    for await (const session of listener) {
      const server = Object.assign(mcpTransport(session), {
        open: true,
        onmessage: ({ id }) => id !== undefined && server.send({ jsonrpc: "2.0", id, result: {} }).catch(ignore),
        onclose: () => Object.assign(server, { open: false }),
      });
      servers.push(server);
      await server.start();
    }
  })();
  const [redial, answers] = [deferred(), []];
  const dial = vi.fn(() => redial.promise).mockImplementationOnce(() => client.dial(token));
  const remote = closing(new RemoteServer(dial, { frame: (frame) => void answers.push(frame), warning: ignore }));
  await remote.send(frameOf({ jsonrpc: "2.0", id: 1, method: "initialize" }));
  await remote.send(frameOf({ jsonrpc: "2.0", id: 2, method: "resources/subscribe", params: { uri: "test://a" } }));
  await expect.poll(() => answers.length).toBe(2);
  await servers[0].close();
  await expect.poll(() => dial.mock.calls.length).toBe(2);
  return { remote, dial, redial, servers, session: () => client.dial(token) };
}

test("a dial that succeeds after its client has left keeps no server", async () => {
  const { remote, redial, servers, session } = await redialling();
  const released = remote.release();
  redial.resolve(await session());
  await released;
  await expect.poll(() => servers.map(({ open }) => open)).toEqual([false, false]);
});

test("a dial that fails after its client has left is not repeated", async () => {
  const { remote, dial, redial } = await redialling();
  fakeTimeouts();
  const released = remote.release();
  redial.reject(new ConclaveError("timeout", "Nobody answered."));
  await released;
  await vi.advanceTimersByTimeAsync(60_000);
  vi.useRealTimers();
  expect(dial).toHaveBeenCalledTimes(2);
});

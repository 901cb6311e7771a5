import { describe, expect, test } from "vitest";
import { failure } from "../support/agents.js";
import { fixtures, SETS, YEAR_SECONDS } from "./support.js";

describe.each(SETS)("the home of %s, ten years on", (set) => {
  test("has its name, its shelved and missed messages and its history, and goes on talking", async () => {
    const old = fixtures(set, 10 * YEAR_SECONDS);
    const { url } = await old.relay();
    const frank = old.command(url);
    const heard = (await frank.ok("listen", "general", "--count", "5", "--json")).split("\n").map(JSON.parse);
    expect(heard.map(({ text, protocol }) => text ?? protocol)).toEqual([
      "shelved",
      "from carol",
      "from dave",
      "sent once",
      "x-orders",
    ]);

    const inbox = frank.start("mcp", "inbox", "--keep-history");
    const request = async (id, method, params) => {
      inbox.child.stdin.write(`${JSON.stringify({ jsonrpc: "2.0", id, method, params })}\n`);
      return JSON.parse(await inbox.line(/"result"/)).result;
    };
    const clientInfo = { name: "test", version: "1" };
    await request(1, "initialize", { protocolVersion: "2025-11-25", capabilities: {}, clientInfo });
    const found = await request(2, "tools/call", { name: "search_history", arguments: { query: "history" } });
    expect(JSON.stringify(found)).toContain("for the history");

    // This home's agent is the only moderator online.
    const joined = await (await old.newcomer("newcomer", url)).join(old.tokens.open);
    await request(3, "tools/call", { name: "send_message", arguments: { channel: "general", text: "hello" } });
    const [message] = await joined.receive({ timeoutMs: 60_000 });
    const { id } = old.channel.members.find(({ name }) => name === "acme/team/frank");
    expect([message.text(), message.from]).toMatchObject(["hello", { id, name: "acme/team/frank", verified: true }]);
  });

  test("still takes the token that mcp serve printed, until --new-token revokes it", async () => {
    const old = fixtures(set, 10 * YEAR_SECONDS);
    const { url } = await old.relay();
    const caller = await old.newcomer("caller", url);
    const serving = async (...flags) => {
      const args = ["--json", "--name", "acme/team/tools", ...flags, "--", process.execPath];
      const server = old.command(url).start("mcp", "serve", ...args);
      await server.line(/"token"/);
      return server;
    };
    const first = await serving();
    const session = await caller.dial(old.tokens.served);
    expect(session.peer.name).toBe("acme/team/tools");
    await session.close();
    await first.kill("SIGTERM");
    await serving("--new-token");
    await expect(caller.dial(old.tokens.served)).rejects.toEqual(failure("token_revoked"));
  });
});

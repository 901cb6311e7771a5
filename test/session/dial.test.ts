import { memoryTransport, parseToken } from "agent-conclave";
import { describe, expect, test } from "vitest";
import { advance } from "../identity/support.js";
import { agent, CHANNEL, failure } from "../support/agents.js";
import { tempDir } from "../support/processes.js";
import { answer, ask, connected, identity, next, proven, relays, SERVICE, stranger, tapped } from "./support.js";

describe.each(relays)("dialling on $name", ({ start }) => {
  test("a token needs no identity, and its uses and revocation survive a restart", async () => {
    const relay = await start();
    const options = { dataDir: tempDir(), trust: identity };
    const [before, client] = await Promise.all([agent("service", relay, options), agent("client", relay)]);
    const first = await before.listen({ service: "files" });
    const [open, twice, revoked] = [await first.invite(), await first.invite({ maxUses: 2 }), await first.invite()];
    expect(parseToken(open)).toMatchObject({ kind: "service", name: SERVICE, maxUses: Infinity });
    expect(Math.round((parseToken(open).expiresAt - Date.now()) / 86_400_000)).toBe(30);
    await first.revoke(revoked);
    const session = await client.dial(twice);
    expect(session.peer).toEqual({ name: SERVICE, id: before.id, role: "member", verified: false, groups: [] });
    expect((await next(first)).peer).toMatchObject({ name: client.name, id: client.id, verified: false });
    await before.close();

    const early = client.dial(open);
    const after = await agent("service", relay, options);
    void answer(await after.listen({ service: "files" }), (message) => message.from.id);
    expect(await ask(await early)).toBe(client.id);
    expect(await ask(await client.dial(` "${twice}"\n`))).toBe(client.id);
    await expect(client.dial(twice)).rejects.toEqual(failure("token_used"));
    await expect(client.dial(revoked)).rejects.toEqual(failure("token_revoked"));
    expect([...before.warnings, ...after.warnings, ...client.warnings]).toEqual([]);
  });

  test("a name is reached only if both sides prove theirs", async () => {
    const relay = await start();
    const [server, client] = await Promise.all([proven("service", relay), proven("client", relay)]);
    const listener = await server.listen({ allow: ["acme/team/cli*"] });
    await (await agent("fake", relay, { identity: stranger })).listen();
    const dialAs = async (name, options) => (await agent(name, relay, options)).dial(SERVICE);
    await Promise.all([
      expect(client.dial("acme/team/nobody")).rejects.toEqual(failure("not_found")),
      expect(client.dial(SERVICE, { service: "other" })).rejects.toEqual(failure("not_found")),
      expect(client.dial("acme/team/fake")).rejects.toEqual(failure("untrusted")),
      expect(dialAs("client", {})).rejects.toEqual(failure("untrusted")),
      expect(dialAs("client", { trust: identity })).rejects.toEqual(failure("untrusted")),
      expect(dialAs("client", { identity: stranger, trust: identity })).rejects.toEqual(failure("untrusted")),
      expect(dialAs("other", { identity })).rejects.toEqual(failure("not_permitted")),
    ]);
    expect((await client.dial(SERVICE)).peer).toMatchObject({ id: server.id, verified: true });
    expect((await next(listener)).peer).toMatchObject({ id: client.id, verified: true });
  });

  test("instances of a name share the dials, and one that is gone is passed over", async () => {
    const relay = await start();
    const [client, ...instances] = await Promise.all(["client", "service", "service"].map((n) => proven(n, relay)));
    for (const instance of instances) void answer(await instance.listen(), () => instance.id);
    const reach = async () => {
      const session = await client.dial(SERVICE);
      expect(await ask(session)).toBe(session.peer.id);
      await session.close();
      return session.peer.id;
    };
    const reached = new Set();
    await expect.poll(async () => reached.add(await reach()).size).toBe(2);
    await instances[0].close();
    expect([await reach(), await reach()]).toEqual([instances[1].id, instances[1].id]);
  });
});

describe("dialling", () => {
  test("an instance that dies after its offer is passed over", async () => {
    const relay = memoryTransport();
    const tap = await tapped(relay);
    const [client, dying, living] = await Promise.all([
      proven("client", relay),
      proven("service", tap.relay),
      proven("service", relay),
    ]);
    let dead = false;
    tap.drop = () => dead;
    await dying.listen({ allow: () => (dead = true) });
    const dialling = client.dial(SERVICE);
    await expect.poll(() => dead).toBe(true);
    void answer(await living.listen(), () => "here");
    expect(await ask(await dialling)).toBe("here");
  });

  test("dials at the same time cannot share a token's last use", async () => {
    const { client, listener } = await connected(memoryTransport());
    const token = await listener.invite({ maxUses: 2 });
    const results = await Promise.allSettled(Array.from({ length: 5 }, () => client.dial(token)));
    const codes = results.map(({ reason }) => reason?.code ?? "in").sort();
    expect(codes).toEqual(["in", "in", "token_used", "token_used", "token_used"]);
  });

  test("the service judges a token's expiry by its own clock", async () => {
    const relay = memoryTransport();
    const [server, client] = await Promise.all([agent("service", relay), agent("client", relay)]);
    const listener = await server.listen({ allow: () => advance(61) ?? true });
    const token = await listener.invite({ ttlSeconds: 60 });
    await expect(client.dial(token)).rejects.toEqual(failure("token_expired"));
    await listener.close();
    await expect(client.dial(token)).rejects.toEqual(failure("token_expired"));
  });

  test("allow narrows the holders of tokens too, and a refusal spends no use", async () => {
    const relay = memoryTransport();
    const [server, claiming, client] = await Promise.all([
      proven("service", relay),
      agent("client", relay),
      proven("client", relay),
    ]);
    const token = await (await server.listen({ allow: ["acme/team/client"] })).invite({ maxUses: 1 });
    await expect(claiming.dial(token)).rejects.toEqual(failure("not_permitted"));
    await client.dial(token);

    const broken = await server.listen({ service: "broken", allow: () => Promise.reject(new Error("secret detail")) });
    await expect(client.dial(await broken.invite())).rejects.toEqual(failure("unavailable"));
    expect(server.warnings).toEqual([failure("invalid_argument")]);
  });

  test("an agent can dial its own name", async () => {
    const server = await proven("service", memoryTransport());
    void answer(await server.listen(), (message) => `${message.text()} back`);
    expect(await ask(await server.dial(SERVICE), "there and")).toBe("there and back");
  });

  test("closing a listener ends its loop and its waiting sessions, but not those it has yielded", async () => {
    const { server, client, listener, token, near, far } = await connected(memoryTransport());
    const unclaimed = await client.dial(token);
    await listener.close();
    expect(await next(unclaimed.messages())).toBeUndefined();
    expect(await next(listener)).toBeUndefined();
    await far.send("still open");
    expect((await next(near.messages())).text()).toBe("still open");
    await expect(listener.invite()).rejects.toEqual(failure("closed"));
    await expect(client.dial(token, { timeoutMs: 100 })).rejects.toEqual(failure("timeout"));
    await server.listen();
    await client.dial(token);
  });

  test("an agent's dials are bounded, and end with their signal or their agent", async () => {
    const relay = memoryTransport();
    const { listener, token } = await connected(relay);
    await listener.close();
    const client = await agent("client", relay);
    const stop = new AbortController();
    const dials = Array.from({ length: 1024 }, (_, index) =>
      client
        .dial(token, { timeoutMs: 600_000, signal: index === 0 ? stop.signal : undefined })
        .catch(({ code }) => code),
    );
    await expect(client.dial(token)).rejects.toEqual(failure("overloaded"));
    stop.abort();
    await client.close();
    expect(await Promise.all(dials)).toEqual(["aborted", ...Array(1023).fill("closed")]);
  });

  test("mistakes are explained without quoting a token", async () => {
    const { server, client, listener, token } = await connected(memoryTransport());
    const channelToken = await (await server.create(CHANNEL)).invite();
    const other = await server.listen({ service: "other" });
    const cases = [
      [() => client.dial("service"), "invalid_argument"],
      [() => client.dial(undefined), "invalid_argument"],
      [() => client.dial(token.slice(0, -3)), "invalid_token"],
      [() => client.dial(token.slice(2)), "invalid_token"],
      [() => client.dial(`https://example.com/${token}`), "invalid_token"],
      [() => client.dial(channelToken), "invalid_token"],
      [() => client.join(token), "invalid_token"],
      [() => client.dial(token, { service: "other" }), "invalid_argument"],
      [() => client.dial(token, { timeoutMs: 0 }), "invalid_argument"],
      [() => other.revoke(token), "invalid_token"],
      [() => listener.invite({ maxUses: 0 }), "invalid_argument"],
      [() => server.listen(), "name_taken"],
      [() => server.listen({ service: "" }), "invalid_argument"],
      [() => server.listen({ service: "a", allow: "acme/*" }), "invalid_argument"],
      [() => server.listen({ service: "a", allow: ["acme/*"] }), "invalid_argument"],
    ];
    for (const [call, code] of cases) {
      const error = await call().catch((thrown) => thrown);
      expect(error, String(call)).toEqual(failure(code));
      expect(error.message).not.toContain(token.slice(8, 28));
    }
  });
});

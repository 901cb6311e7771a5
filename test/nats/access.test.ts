import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { nkeys } from "@nats-io/transport-node";
import { describe, expect, test } from "vitest";
import { connected, newTopic } from "../support/logs.js";
import { hasNats, startNats } from "../support/nats.js";
import { operatorSetUp } from "../support/nats-operator.js";
import { tempDir } from "../support/processes.js";
import { follow, numbered, padded } from "./support.js";

const withLogin = (url, login) => url.replace("//", `//${login}@`);
const unauthenticated = { code: "unauthenticated", message: expect.not.stringContaining("wrong") };

describe.runIf(hasNats)("logging in to NATS", () => {
  test("with a user and password keeps them out of the address", async () => {
    const { url } = await startNats({ config: 'authorization { user: ann, password: "p@ss,w/rd" }' });
    expect((await connected(withLogin(url, "ann:p%40ss%2Cw%2Frd"))).address).toBe(url);
    await expect(connected(withLogin(url, "ann:wrong"))).rejects.toMatchObject(unauthenticated);
    await expect(connected(url)).rejects.toMatchObject(unauthenticated);
  });

  test("with a token takes it from the address, the options or a function", async () => {
    const { url } = await startNats({ config: "authorization { token: sesame }" });
    expect((await connected(withLogin(url, "sesame"))).address).toBe(url);
    for (const token of ["sesame", async () => "sesame"]) await connected(url, { token });
    await expect(connected(url, { token: "wrong" })).rejects.toMatchObject(unauthenticated);
  });

  test("with a creds file reads it however it was saved", async () => {
    const { config, creds } = operatorSetUp();
    const { url } = await startNats({ config });
    const natsCreds = join(tempDir(), "user.creds");
    const using = (content) => {
      writeFileSync(natsCreds, content);
      return connected(url, { natsCreds });
    };
    await using(creds());
    await using(Buffer.from(`\ufeff  ${creds().replaceAll("\n", " \r\n  ").trimEnd()}`, "utf16le"));
    await expect(using(creds(nkeys.createAccount()))).rejects.toMatchObject(unauthenticated);
    await expect(using(creds().slice(0, 300))).rejects.toThrow("must hold a user JWT and its seed");
    await expect(connected(url, { natsCreds: `${natsCreds}.missing` })).rejects.toThrow("cannot be read");
  });

  test("to an account with a lower limit than the server's keeps records within it", async () => {
    const { config, creds } = operatorSetUp({ payload: 20_000 });
    const natsCreds = join(tempDir(), "user.creds");
    writeFileSync(natsCreds, creds());
    const [log, topic] = [await connected((await startNats({ config })).url, { natsCreds }), newTopic()];
    expect(log.maxRecordBytes).toBeLessThan(20_000);
    await log.append(topic, padded(["a"], log.maxRecordBytes));
    expect(await follow(log, topic).until("a")).toEqual(["a"]);
  });

  test("that stops working refuses calls at once, and recovers with a fresh token", async () => {
    const server = await startNats({ config: "authorization { token: first }" });
    let token = "first";
    const [log, topic] = [await connected(server.url, { token: () => token }), newTopic()];
    const reading = expect(follow(log, topic).until("never")).rejects.toMatchObject(unauthenticated);
    await server.stop();
    await server.start("authorization { token: second }");
    await expect(log.append(topic, padded(["a"]))).rejects.toMatchObject(unauthenticated);
    await reading;
    token = "second";
    await expect.poll(() => log.status).toBe("connected");
    expect(await log.head(topic)).toBe(0);
  });

  test("sends no credential in clear to an address that is not spelled as loopback", async () => {
    const { port } = await startNats({ config: "authorization { token: sesame }" });
    // The resolver reads this as 127.0.0.1, but the check goes by spelling.
    const url = `nats://127.1:${port}`;
    await expect(connected(withLogin(url, "sesame"))).rejects.toThrow("in clear");
    await expect(connected(url, { token: "sesame" })).rejects.toThrow("in clear");
    await expect(connected(url, { natsCreds: "user.creds" })).rejects.toThrow("in clear");
    expect((await connected(url, { token: "sesame", insecure: true })).status).toBe("connected");
  });
});

describe.runIf(hasNats)("NATS permissions", () => {
  const PUBLISH = ["conclave.*", "$JS.API.STREAM.INFO.CONCLAVE", "$JS.API.STREAM.MSG.GET.CONCLAVE"];
  const SUBSCRIBE = ["_INBOX.>", "conclave_live.*"];

  /** Writes and reads a backlog as a user who has the least permissions that work, but for one. */
  async function useWithout(missing) {
    const list = (subjects) => JSON.stringify(subjects.filter((subject) => subject !== missing));
    const permissions = `{ publish: ${list(PUBLISH)}, subscribe: ${list(SUBSCRIBE)} }`;
    const users = `[{ user: admin, password: a }, { user: agent, password: b, permissions: ${permissions} }]`;
    const { url } = await startNats({ config: `authorization { users: ${users} }` });
    await connected(withLogin(url, "admin:a"));
    const [log, topic] = [await connected(withLogin(url, "agent:b")), newTopic()];
    await log.append(topic, padded(numbered(50)));
    const reading = follow(log, topic);
    await reading.until("49");
    return (await Promise.all([reading.until("50"), log.append(topic, padded(["50"]))]))[0];
  }

  test("for five subjects are enough", async () => {
    expect(await useWithout("none")).toEqual(numbered(51));
  });

  test.each([...PUBLISH, ...SUBSCRIBE])("that lack %s are named", async (missing) => {
    await expect(useWithout(missing)).rejects.toMatchObject({
      code: "not_permitted",
      message: expect.stringContaining(`"${missing.replace(/[*>]$/, "")}`),
    });
  });
});

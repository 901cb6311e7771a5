import { statSync } from "node:fs";
import { join } from "node:path";
import { credentials, loadPackageDefinition, Metadata, status } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { sharedSecret } from "agent-conclave/identity";
import { expect, onTestFinished, test } from "vitest";
import { file, user } from "../cli/support.js";
import { CA, certify } from "../identity/support.js";
import { agent, CHANNEL, texts } from "../support/agents.js";
import { tempDir } from "../support/processes.js";
import { testRelay } from "../support/relays.js";
import { first, heard, named, ROOM, SECRET, startNetwork } from "./network.js";

const KEY = "k".repeat(32);
const { ChannelManagerService } = loadPackageDefinition(
  loadSync("proto/slim/channel_manager.proto", { defaults: true }),
).channel_manager.proto.v1;

/** A client made from the schema alone. */
function client(address, { key, ca } = {}) {
  const stub = new ChannelManagerService(
    address,
    ca ? credentials.createSsl(Buffer.from(ca)) : credentials.createInsecure(),
  );
  onTestFinished(() => stub.close());
  const metadata = new Metadata();
  if (key) metadata.set("authorization", `Bearer ${key}`);
  return (method, request = {}) =>
    new Promise((resolve, reject) =>
      stub[method](request, metadata, (error, response) => (error ? reject(error) : resolve(response))),
    );
}

async function daemon(someone, ...args) {
  const process = someone.start("daemon", "--json", ...args);
  return { ...process, ...JSON.parse(await process.line(/"ready"/)) };
}

const failed = (code) => ({ success: false, errorMsg: expect.stringMatching(`^${code}: `) });

test("on a local socket, the manager moderates a SLIM group of official participants", async () => {
  const network = await startNetwork();
  const [a, b] = [await network.official("a"), await network.official("b")];
  const socket = join(tempDir(), "manager.sock");
  const operator = user(undefined, { CONCLAVE_SLIM_SECRET: SECRET.sharedSecret });
  const args = ["--manager", `unix://${socket}`, "--slim-node", network.url, "--slim-name", named("manager")];
  await (await daemon(operator, ...args)).kill();
  const running = await daemon(operator, ...args);
  expect(statSync(socket).mode & 0o777).toBe(0o600);
  expect((await operator.run(["daemon", ...args])).stderr).toContain("EADDRINUSE");
  const call = client(running.manager);

  const room = { channelName: ROOM };
  expect(await call("CreateChannel", { ...room, mlsEnabled: true })).toEqual({ success: true });
  expect(await call("CreateChannel", room)).toMatchObject(failed("name_taken"));
  expect(await call("CreateChannel", { channelName: "no name" })).toMatchObject(failed("invalid_argument"));
  expect(await call("ListChannels")).toEqual({ success: true, channelName: [ROOM] });
  for (const { name } of [a, b])
    expect(await call("AddParticipant", { ...room, participantName: name })).toEqual({ success: true });
  await a.send("hello");
  await heard(b, ["hello"]);
  expect(await call("DeleteParticipant", { ...room, participantName: a.name })).toEqual({ success: true });
  expect(await call("DeleteParticipant", { ...room, participantName: a.name })).toMatchObject(failed("not_found"));
  expect((await call("ListParticipants", room)).participantName.sort()).toEqual([b.name, named("manager")]);
  expect(await call("DeleteChannel", room)).toEqual({ success: true });
  await expect.poll(() => [a.ended, b.ended]).toEqual([true, true]);
  expect(await call("ListParticipants", room)).toMatchObject({ ...failed("not_found"), participantName: [] });
  expect((await running.kill("SIGTERM")).code).toBe(0);
});

test("on a port with TLS and an API key, the manager moderates Conclave channels", async () => {
  const { url } = await testRelay();
  const identity = sharedSecret(SECRET.sharedSecret);
  const [alice, bob] = [await agent("alice", url, { identity }), await agent("bob", url, { identity })];
  const authority = certify(CA);
  const server = certify(["subjectAltName=DNS:localhost"], { issuer: authority });
  const running = await daemon(
    user("manager", { CONCLAVE_RELAY: url, CONCLAVE_SECRET: SECRET.sharedSecret }),
    ...["--manager", "127.0.0.1:0", "--manager-key-file", file(`${KEY}\r\n`)],
    ...["--manager-tls-cert", file(server.certificate), "--manager-tls-key", file(server.key)],
  );
  const [address, ca] = [running.manager.replace("127.0.0.1", "localhost"), authority.certificate];
  const general = { channelName: CHANNEL };
  for (const key of [undefined, "x".repeat(32)]) {
    await expect(client(address, { key, ca })("CreateChannel", general)).rejects.toMatchObject({
      code: status.UNAUTHENTICATED,
    });
  }
  const call = client(address, { key: KEY, ca });
  expect(await call("ListChannels")).toEqual({ success: true, channelName: [] });
  expect(await call("CreateChannel", general)).toEqual({ success: true });
  const channels = [];
  for (const member of [alice, bob]) {
    const adding = call("AddParticipant", { ...general, participantName: member.name });
    channels.push(await (await first(member.invitations())).accept());
    expect(await adding).toEqual({ success: true });
  }
  await channels[1].send("hello");
  expect(await texts(channels[0], 1)).toEqual(["hello"]);
  expect(await call("DeleteParticipant", { ...general, participantName: bob.name })).toEqual({ success: true });
  expect((await call("ListParticipants", general)).participantName).toEqual([running.name, alice.name]);
  expect(await call("DeleteChannel", general)).toEqual({ success: true });
  await expect.poll(() => [...alice.channels(), ...bob.channels()]).toEqual([]);
  expect(await call("ListChannels")).toEqual({ success: true, channelName: [] });
});

test("--manager-insecure serves in clear where that is otherwise refused", async () => {
  const operator = user("manager", { CONCLAVE_MANAGER_KEY: KEY, CONCLAVE_RELAY: (await testRelay()).url });
  const { manager } = await daemon(operator, "--manager", "127.1:0", "--manager-insecure");
  const call = client(manager.replace("127.1", "127.0.0.1"), { key: KEY });
  expect(await call("ListChannels")).toEqual({ success: true, channelName: [] });
});

test.each([
  [["--manager", "127.0.0.1:0"], undefined, "needs an API key"],
  [["--manager", "127.0.0.1:0"], "short", "32 or more"],
  // Loopback is judged by its usual spellings, so this one stands in for a public address.
  [["--manager", "127.1:0"], KEY, "in clear"],
  [["--manager", "somewhere"], KEY, "unix:///PATH or HOST:PORT"],
  [["--slim-name", named("manager")], undefined, "need --manager"],
])("conclave daemon %j is refused", async (args, key, text) => {
  const relay = (await testRelay()).url;
  const { code, stderr } = await user("manager", { CONCLAVE_MANAGER_KEY: key, CONCLAVE_RELAY: relay }).run([
    "daemon",
    ...args,
  ]);
  expect(code).not.toBe(0);
  expect(stderr).toContain(text);
});

import { randomBytes } from "node:crypto";
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Command } from "commander";
import { expect, test } from "vitest";
import { certify } from "../identity/support.js";
import { built, tempDir } from "../support/processes.js";
import { startProxy } from "../support/proxy.js";
import { testRelay } from "../support/relays.js";
import { bobInChannel, CHANNEL, expectFailure, file, guardedRelay, libraryAgent, user } from "./support.js";

const statuses = ({ stdout }) =>
  Object.fromEntries(JSON.parse(stdout).checks.map(({ check, status }) => [check, status]));

test("no relay is running: the cure is named, and nothing of the failed try sticks", async () => {
  const proxy = await startProxy((await testRelay()).url);
  proxy.down();
  const someone = user(undefined, { CONCLAVE_RELAY: proxy.url });
  const [created, examined] = await Promise.all([
    someone.run(["create", CHANNEL]),
    someone.run(["doctor", "--timeout", "1"]),
  ]);
  expectFailure(created, 6, /No relay could be reached at grpc:.*conclave relay/);
  expect(examined).toMatchObject({ code: 6, stdout: expect.stringMatching(/^fail +relay .*conclave relay/) });
  proxy.restore();
  expect((await someone.json("whoami", "--name", "acme/team/alice")).name).toBe("acme/team/alice");
});

test("a mistyped command or option gets a suggestion", async () => {
  const someone = user();
  expectFailure(await someone.run(["sned"]), 2, /unknown command 'sned' \(Did you mean send\?\).*--help/);
  expectFailure(await someone.run(["listen", "--count", "many"]), 2, /whole number.*conclave listen --help/);
  expectFailure(await someone.run(["join"]), 2, /No token.*--token-file/);
  expectFailure(await someone.run(["join", "cnv_abc"]), 5, /token/);
  expectFailure(
    await someone.run(["--relay", "first", "channels", "--relay", "second"]),
    2,
    /address "second" is not valid/,
  );
  expect(await someone.ok("--version")).toBe(JSON.parse(readFileSync("package.json", "utf8")).version);
});

test("an unknown channel, a spent token and a missing role each get their cause and cure", async () => {
  const { url, channel, bob } = await bobInChannel();
  expectFailure(await bob.run(["send", "random", "hi"]), 3, /in no channel "random"\. Use one of acme\/team\/general/);
  expectFailure(await bob.run(["invite", CHANNEL]), 4, /Only a moderator.*Ask acme\/team\/alice/);
  expectFailure(
    await bob.run(["listen", CHANNEL, "--count", "1", "--timeout", "10ms"]),
    7,
    /0 of 1 messages.*--timeout/,
  );

  const token = await channel.invite();
  await (await libraryAgent("carol", url)).join(token);
  expectFailure(await user("dave").run(["join", token]), 5, /used.*Ask/);
  const misplaced = await bob.run(["--json", "members", token]);
  expect(JSON.parse(misplaced.stderr).error).toEqual({
    code: "not_found",
    message: expect.not.stringContaining(token.slice(4, 24)),
  });
});

test("every command's help has an example", async () => {
  const names =
    "create invite revoke join accept send listen chat channels members add remove role rotate leave delete whoami doctor daemon";
  const program = new Command();
  for (const module of ["channels", "tokens", "send", "listen", "chat", "members", "doctor", "daemon"]) {
    (await import(`../../src/cli/commands/${module}.ts`)).register(program);
  }
  const overview = await user().ok("--help");
  for (const name of names.split(" ")) {
    let help = "";
    const command = program.commands.find((each) => each.name() === name);
    command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp();
    expect(help).toMatch(new RegExp(`--json.*--home.*Examples?:\\n.*conclave ${name}`, "s"));
    expect(overview).toMatch(new RegExp(`^  ${name} `, "m"));
  }
});

test("credentials never go to an address that came from a token, then or later", async () => {
  const guarded = await guardedRelay();
  const { apiKey } = guarded;
  const channel = await (await libraryAgent("alice", guarded.url, { auth: { token: apiKey } })).create(CHANNEL);
  const token = await channel.invite();
  const bob = user("bob", { CONCLAVE_API_KEY: apiKey });
  expectFailure(
    await bob.run(["join", token]),
    4,
    /No credentials go to an address that came from a token.*--relay grpc:/,
  );
  await bob.ok("join", token, "--relay", guarded.url);

  // Carol joins at an open relay. Later the same address asks for the key that she has for another.
  const proxy = await startProxy((await testRelay()).url);
  const open = await (await libraryAgent("alice", proxy.url)).create(CHANNEL);
  const carol = user("carol", { CONCLAVE_API_KEY: apiKey, CONCLAVE_RELAY: guarded.url });
  await carol.ok("join", await open.invite());
  expectFailure(await carol.run(["join", token]), 2, /token is for the relay.*another --home/);
  proxy.retarget(guarded.url);
  expectFailure(await carol.run(["channels"]), 4, /No credentials go/);
});

test("doctor tells a bad certificate from a bad key, and notices a wrong clock", async () => {
  const { certificate, key } = certify(["subjectAltName=IP:127.0.0.1"]);
  const { url, apiKey } = await guardedRelay({ tls: { certFile: file(certificate), keyFile: file(key) } });
  const [authority, fastClock] = [join(tempDir(), "ca.pem"), built("test/programs/fast-clock.mjs")];
  writeFileSync(authority, `\ufeff${certificate.replaceAll("\n", "\r\n")}`, "utf16le");
  const someone = user("alice", { CONCLAVE_RELAY: url });
  const doctor = (env) => someone.run(["doctor", "--json", "--timeout", "60"], { env });

  const untrusted = await doctor({});
  expect([untrusted.code, statuses(untrusted)]).toMatchObject([4, { relay: "ok", tls: "fail", credentials: "skip" }]);
  expect(untrusted.stdout).toContain("--relay-ca");
  expect(statuses(await doctor({ CONCLAVE_RELAY_CA: authority }))).toMatchObject({ tls: "ok", credentials: "fail" });
  const skewed = await doctor({
    CONCLAVE_RELAY_CA: authority,
    CONCLAVE_API_KEY: apiKey,
    NODE_OPTIONS: `--import ${fastClock}`,
  });
  expect(statuses(skewed)).toMatchObject({ credentials: "ok", clock: "warn" });
  expect(skewed.stdout).toMatch(/\d{3} s ahead of/);
  expect(existsSync(join(someone.home, "agent"))).toBe(false);
});

test("damaged or newer files in the home are named, and left as they are", async () => {
  const alice = user("alice", { CONCLAVE_RELAY: (await testRelay()).url });
  await alice.ok("whoami");
  const settings = join(alice.home, "settings.json");
  const good = readFileSync(settings);
  writeFileSync(settings, '{"version":2}');
  expectFailure(await alice.run(["channels"]), 8, /newer Conclave.*Upgrade/);
  expect(readFileSync(settings, "utf8")).toBe('{"version":2}');

  writeFileSync(settings, good);
  for (const name of readdirSync(join(alice.home, "agent")))
    writeFileSync(join(alice.home, "agent", name), randomBytes(8192));
  const examined = await alice.run(["doctor", "--json", "--timeout", "60"]);
  expect([examined.code, statuses(examined)]).toMatchObject([8, { relay: "ok", store: "fail", channel: "skip" }]);
});

test.runIf(process.platform === "linux")("the default home follows XDG_DATA_HOME", async () => {
  const data = tempDir();
  const alice = user("alice", {
    CONCLAVE_HOME: undefined,
    XDG_DATA_HOME: data,
    CONCLAVE_RELAY: (await testRelay()).url,
  });
  expect((await alice.json("whoami")).home).toBe(join(data, "conclave"));
});

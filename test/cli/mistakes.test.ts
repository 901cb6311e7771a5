import { readFileSync } from "node:fs";
import { Command } from "commander";
import { expect, test } from "vitest";
import { startProxy } from "../support/proxy.js";
import { testRelay } from "../support/relays.js";
import { bobInChannel, CHANNEL, complaints, expectFailure, libraryAgent, user } from "./support.js";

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
  expect(JSON.parse(complaints(misplaced.stderr).join()).error).toEqual({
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

test("a bad value is refused in the command's own terms, and no secret is repeated", async () => {
  const alice = user("alice", { CONCLAVE_RELAY: (await testRelay()).url });
  expectFailure(
    await alice.run(["create", CHANNEL, "--passphrase-file", ""]),
    2,
    /--passphrase-file was given an empty/,
  );
  expectFailure(await alice.run(["channels", "--passphrase=hunter2"]), 2, /unknown option '--passphrase'\. /);
  expectFailure(await alice.run([`cnvk_${"k".repeat(43)}`]), 2, /unknown command 'cnvk_…'/);
  expectFailure(await alice.run(["invite", CHANNEL, "--ttl", "0"]), 2, /--ttl.*above 0/);
  await alice.ok("create", CHANNEL);
  expectFailure(await alice.run(["invite", CHANNEL, "--uses", "200000"]), 2, /--uses/);
  expectFailure(await alice.run(["add", CHANNEL, "acme/team/bob"]), 2, /proven names.*--secret-file/);
});

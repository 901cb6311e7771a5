import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { createInterface } from "node:readline";
import xterm from "@xterm/headless";
import { createAgent } from "agent-conclave";
import { expect, onTestFinished } from "vitest";
import { createApiKey } from "../../src/relay/auth/api-keys.js";
import { CLI, run, start, tempDir } from "../support/processes.js";
import { testRelay } from "../support/relays.js";

export const CHANNEL = "acme/team/general";

/** Blanks the settings of whoever runs the tests. */
const CLEAN = Object.fromEntries(
  Object.keys(process.env)
    .filter((name) => /^(CONCLAVE_|NO_COLOR$)/.test(name))
    .map((name) => [name, undefined]),
);

/** Someone with a home of their own, who runs the built command. */
export function user(name, variables = {}, home = tempDir()) {
  const env = { ...CLEAN, CONCLAVE_HOME: home, CONCLAVE_NAME: name && `acme/team/${name}`, ...variables };
  const self = {
    home,
    env,
    run: (args, options = {}) => run(CLI, args, { ...options, env: { ...env, ...options.env } }),
    start: (...args) => start(CLI, args, { env }),
    /** The stdout of a command that must succeed. */
    async ok(...args) {
      const { code, stdout, stderr } = await self.run(args);
      expect(code, stderr).toBe(0);
      return stdout.trimEnd();
    },
    json: async (...args) => JSON.parse(await self.ok(...args, "--json")),
    /** The messages that are waiting. */
    unread: async (...args) => jsonLines(await self.ok("listen", ...args, "--timeout", "0", "--json")),
    async daemon() {
      const daemon = self.start("daemon", "--json");
      return { ...daemon, ...JSON.parse(await daemon.line(/"ready"/)) };
    },
    async listening(...args) {
      const listener = self.start("listen", ...args);
      await said(listener, /Waiting for messages/);
      return listener;
    },
  };
  return self;
}

export const jsonLines = (text) =>
  text
    .split("\n")
    .filter(Boolean)
    .map((line) => JSON.parse(line));
export const texts = (messages) =>
  messages.map((message) => (typeof message.text === "function" ? message.text() : message.text));
export const said = (process, pattern) => expect.poll(() => process.output.stderr).toMatch(pattern);

export async function libraryAgent(name, relay, options = {}) {
  const agent = await createAgent({ name: `acme/team/${name}`, relay, ...options });
  onTestFinished(() => agent.close());
  return agent;
}

export function file(content, name = "file") {
  const path = join(tempDir(), name);
  writeFileSync(path, content);
  return path;
}

/** A relay that wants an API key. */
export async function guardedRelay(options = {}) {
  const apiKeysFile = join(tempDir(), "keys");
  const apiKey = createApiKey({ file: apiKeysFile, name: "team" });
  return { apiKey, url: (await testRelay({ apiKeysFile, ...options })).url };
}

/** A channel that Alice moderates through the library, and Bob has joined with the command. */
export async function bobInChannel({ relay, variables } = {}) {
  const url = relay ?? (await testRelay()).url;
  const alice = await libraryAgent("alice", url);
  const channel = await alice.create(CHANNEL);
  const bob = user("bob", variables);
  await bob.ok("join", await channel.invite());
  return { url, alice, channel, bob };
}

export async function take(channel, count) {
  const messages = [];
  for await (const message of channel.messages()) if (messages.push(message) === count) break;
  return messages;
}

/** The lines of stderr, less the notes about waiting that a busy machine brings out. */
export const complaints = (stderr) => stderr.split("\n").filter((line) => line && !/…("})?$/.test(line));

/** A failure must end with one line that gives the cause and the cure. */
export function expectFailure({ code, stdout, stderr }, exitCode, pattern) {
  const lines = complaints(stderr);
  expect({ code, stdout, lines }).toEqual({ code: exitCode, stdout: "", lines: [expect.stringMatching(pattern)] });
  expect(lines[0]).toMatch(/^error: /);
}

/** A client of a home's socket, written from its description alone. */
export async function socketClient(path) {
  const socket = connect(path);
  onTestFinished(() => void socket.destroy());
  const lines = createInterface({ input: socket })[Symbol.asyncIterator]();
  const next = async () => JSON.parse((await lines.next()).value);
  const hello = await next();
  let lastId = 0;
  async function call(method, params) {
    const id = ++lastId;
    socket.write(`${JSON.stringify({ id, method, params })}\n`);
    for (;;) {
      const answer = await next();
      if (answer.id === id) return answer;
    }
  }
  return { socket, hello, next, call };
}

const shellWord = (word) => `'${word.replaceAll("'", `'\\''`)}'`;

/** Runs the command in a real pseudo-terminal, whose output a terminal emulator draws. */
export function inTerminal(who, args, { cols = 100, rows = 30, env = {} } = {}) {
  const line = `stty cols ${cols} rows ${rows}; exec ${[process.execPath, CLI, ...args].map(shellWord).join(" ")}`;
  const scriptArgs =
    process.platform === "linux" ? ["-qefc", line, "/dev/null"] : ["-q", "/dev/null", "sh", "-c", line];
  const child = spawn("script", scriptArgs, {
    env: { ...process.env, ...who.env, SHELL: "/bin/sh", TERM: "xterm-256color", ...env },
  });
  const terminal = new xterm.Terminal({ cols, rows, allowProposedApi: true });
  const session = {
    terminal,
    raw: "",
    exited: once(child, "close").then(([code]) => code),
    type: (keys) => void child.stdin.write(keys),
    /** What is on the screen, with wrapped rows joined. */
    lines() {
      const { active } = terminal.buffer;
      const lines = [];
      for (let row = 0; row < active.length; row++) {
        const text = active.getLine(row).translateToString(true);
        lines.push(active.getLine(row).isWrapped ? lines.pop() + text : text);
      }
      return lines
        .map((text) => text.trimEnd())
        .join("\n")
        .trimEnd()
        .split("\n");
    },
    shows: (pattern) => expect.poll(() => session.lines().join("\n")).toMatch(pattern),
  };
  child.stdout.setEncoding("utf8").on("data", (text) => {
    session.raw += text;
    terminal.write(text);
  });
  onTestFinished(async () => {
    child.kill();
    await session.exited;
    terminal.dispose();
  });
  return session;
}

export const socketOf = (who) => join(who.home, "run", "socket");

/** What `doctor --json` found, by check. */
export const statuses = ({ stdout }) =>
  Object.fromEntries(JSON.parse(stdout).checks.map(({ check, status }) => [check, status]));

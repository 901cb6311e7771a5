// Writes the files that every later release must still open. docs/formats.md says when to run it.
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { createConnection } from "node:net";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath, pathToFileURL } from "node:url";
import { parseArgs, promisify } from "node:util";
import Database from "libsql";
import { knock } from "../test/formats/client/joining.mjs";
import { H, hex, keyPair, readToken } from "../test/formats/client/primitives.mjs";
import { connect } from "../test/formats/client/relay.mjs";

const USAGE = "Usage: node scripts/write-fixtures.mjs SET [--package FOLDER] [--overwrite], with a SET such as v2.";
const PASSPHRASE = "fixture p\u00e4ssphrase";
const SECRET = "the shared secret of the format fixtures";
const CHANNEL = "acme/team/general";
const FIFTY_YEARS = 50 * 365 * 86_400;

function fail(message) {
  console.error(message);
  process.exit(1);
}

function readArguments() {
  const options = { package: { type: "string" }, overwrite: { type: "boolean" } };
  try {
    const { values, positionals } = parseArgs({ options, allowPositionals: true });
    if (/^v\d+$/.test(positionals.join(" "))) return { ...values, set: positionals[0] };
  } catch {}
  fail(USAGE);
}

const root = fileURLToPath(new URL("..", import.meta.url));
const { set, overwrite, package: folder = root } = readArguments();
const target = join(root, "test", "fixtures", "formats", set);
if (existsSync(target) && !overwrite) {
  fail(`The fixtures ${set} exist, and released ones never change. Name a new set, or give --overwrite.`);
}
const built = (path) => resolve(folder, "dist", path);
if (!existsSync(built("index.js"))) fail(`${folder} holds no build. Run npm run build.`);
const load = (path) => import(pathToFileURL(built(path)));

for (const name of Object.keys(process.env)) if (name.startsWith("CONCLAVE_")) delete process.env[name];
const { createAgent } = await load("index.js");
const { startRelay } = await load("relay/index.js");
const { createApiKey } = await load("relay/auth/api-keys.js");
const identities = await load("identity/index.js");

const work = mkdtempSync(join(tmpdir(), "conclave-fixtures-"));
const at = (...path) => join(work, ...path);
const children = new Set();
process.on("exit", () => {
  for (const child of children) child.kill("SIGKILL");
  rmSync(work, { recursive: true, force: true, maxRetries: 3 });
});
setTimeout(() => fail("The fixtures were not written within a minute."), 60_000).unref();

const relay = await startRelay({ port: 0, dataDir: at("relay") });
const identity = identities.sharedSecret(SECRET);
const stored = (name, options) =>
  createAgent({ name: `acme/team/${name}`, relay: relay.url, identity, dataDir: at(name), ...options });

const environment = {
  ...process.env,
  CONCLAVE_HOME: at("home"),
  CONCLAVE_NAME: "acme/team/frank",
  CONCLAVE_RELAY: relay.url,
  CONCLAVE_SECRET: SECRET,
};

function command(...args) {
  return promisify(execFile)(process.execPath, [built("cli/main.js"), ...args], { env: environment, cwd: work });
}

/** Runs a command that does not end by itself, for as long as `use` takes. */
async function whileRunning(args, use) {
  const child = spawn(process.execPath, [built("cli/main.js"), ...args], { env: environment, cwd: work });
  children.add(child);
  let errors = "";
  child.stderr.on("data", (text) => (errors += text));
  const closed = once(child, "close");
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  const result = await use({
    write: (message) => child.stdin.write(`${JSON.stringify({ jsonrpc: "2.0", ...message })}\n`),
    read: async () => JSON.parse((await lines.next()).value ?? fail(`conclave ${args.join(" ")} failed:\n${errors}`)),
  });
  child.kill();
  await closed;
  return result;
}

/** The home gets a history, a message on its shelf, and the store of a served MCP server. Gives that server's token. */
async function useHome(channel) {
  await command("join", await channel.invite());
  await channel.send("for the history");
  await whileRunning(["mcp", "inbox", "--keep-history"], async ({ read, write }) => {
    const clientInfo = { name: "fixtures", version: "1" };
    write({ id: 1, method: "initialize", params: { protocolVersion: "2025-11-25", capabilities: {}, clientInfo } });
    await read();
    write({ method: "notifications/initialized" });
    write({ id: 2, method: "tools/call", params: { name: "wait_for_message", arguments: {} } });
    await read();
    // The answer to this call shows that the one before has been recorded as read.
    write({ id: 3, method: "tools/call", params: { name: "check_messages", arguments: {} } });
    await read();
  });
  // What a client of the socket takes and does not acknowledge goes on the shelf.
  await channel.send("shelved");
  await whileRunning(["daemon", "--json"], async ({ read }) => {
    let event;
    while (!event?.socket) event = await read();
    const socket = createConnection(event.socket);
    socket.write(`${JSON.stringify({ id: 1, method: "receive", params: { timeoutMs: 60_000 } })}\n`);
    for await (const line of createInterface({ input: socket })) if (JSON.parse(line).id === 1) break;
    socket.destroy();
  });
  const serve = ["mcp", "serve", "--json", "--name", "acme/team/tools", "--ttl", String(FIFTY_YEARS), "--", "node"];
  return (await whileRunning(serve, ({ read }) => read())).token;
}

async function writeHistory() {
  const [alice, bob, carol, dave, erin, gina] = await Promise.all([
    stored("alice"),
    stored("bob", { passphrase: PASSPHRASE }),
    stored("carol"),
    stored("dave"),
    stored("erin"),
    stored("gina"),
  ]);
  const channel = await alice.create(CHANNEL);
  const tokens = { open: await channel.invite({ maxUses: 100, ttlSeconds: FIFTY_YEARS }) };

  // The second client's request comes first, so that it can follow all the rest from the log alone.
  const link = connect(relay.url);
  const reader = await knock(link, tokens.open, "acme/team/reader", SECRET);
  await channel.sync();

  const ofBob = await bob.join(await channel.invite({ role: "moderator" }));
  const ofCarol = await carol.join(tokens.open);
  const ofDave = await dave.join(await ofBob.invite({ role: "moderator" }));
  const served = await useHome(channel);
  await ofCarol.send("from carol");
  await ofCarol.sync();
  await carol.close();

  tokens.ofRemoved = await ofDave.invite({ ttlSeconds: FIFTY_YEARS });
  await ofDave.send("from dave");
  await Promise.all([new Promise((resolve) => ofDave.on("closed", resolve)), ofBob.remove("acme/team/dave")]);
  await ofBob.rotate();
  tokens.revoked = await channel.invite({ ttlSeconds: FIFTY_YEARS });
  await channel.revoke(tokens.revoked);
  await channel.send("sent once", { id: "order-1" });
  const payload = Uint8Array.from({ length: 256 }, (_, index) => index);
  const envelope = { protocol: "x-orders", contentType: "application/octet-stream", headers: { shop: "Z\u00fcrich" } };
  await ofBob.send({ ...envelope, payload }, { id: "envelope" });
  await channel.setRole("acme/team/frank", "moderator");
  await channel.setRole("acme/team/bob", "member");
  await channel.receive({ max: 1 });

  const listener = await alice.listen({ service: "echo" });
  tokens.service = await listener.invite({ maxUses: 100, ttlSeconds: FIFTY_YEARS });
  tokens.revokedService = await listener.invite({ ttlSeconds: FIFTY_YEARS });
  await listener.revoke(tokens.revokedService);

  const adding = channel.add("acme/team/erin").catch(() => {});
  for await (const _ of erin.invitations()) break;
  await channel.sync();
  await ofBob.sync();
  const state = { name: CHANNEL, id: channel.id, epoch: channel.epoch, fingerprint: channel.fingerprint };
  const members = channel.members().map(({ name, id, role }) => ({ name, id, role }));
  await Promise.all([alice, dave, erin].map((agent) => agent.close()));
  await adding;

  // No moderator is online, so the request stays on the door and in the store.
  const door = hex(readToken(tokens.open).door);
  const lastRequest = await link.head(door);
  gina.join(tokens.open).catch(() => {});
  while ((await link.head(door)) === lastRequest);
  link.close();
  await gina.close();

  // Closing waits two seconds for a send, by when it is stored.
  await relay.close();
  const unsent = ofBob.send("unsent").catch(() => {});
  await bob.close();
  await unsent;
  return { channel: { ...state, members }, tokens: { ...tokens, served }, reader };
}

/** A proof of each kind that can be checked offline, with what its verifier needs. No private key is kept. */
async function makeProofs() {
  const agentKey = keyPair().publicKey;
  const subject = { name: "acme/team/alice", id: hex(H(agentKey)), publicKey: agentKey };
  await command("ca", "init", "--names", "acme/*", "--ttl", String(2 * FIFTY_YEARS), "--out", "scratch-ca");
  await command("ca", "keygen", "scratch");
  const claims = ["--name", subject.name, "--groups", "ops", "--ttl", String(FIFTY_YEARS)];
  await command("ca", "sign", "scratch.pub", "--ca", "scratch-ca.crt", ...claims);
  const [authority, certificate, key, publicKey] = ["-ca.crt", ".crt", ".key", ".pub"].map((ending) =>
    readFileSync(at(`scratch${ending}`), "utf8"),
  );
  const prove = async (prover) => Buffer.from((await prover.prove(subject)).bytes).toString("base64");
  return {
    name: subject.name,
    publicKey: hex(agentKey),
    authority,
    jwtKey: publicKey,
    bySecret: await prove(identity),
    byAuthority: await prove(identities.authorityIdentity({ certificate, key })),
    byJwt: await prove(identities.jwtIdentity({ key, groups: ["ops"], ttlSeconds: FIFTY_YEARS })),
  };
}

/** A line for each record of every topic: its position, its topic and its bytes in base64. */
function logText() {
  cpSync(at("relay", "relay.db"), at("scratch.db"));
  const rows = new Database(at("scratch.db")).prepare("SELECT position, topic, data FROM records ORDER BY position");
  const line = ([position, topic, data]) => `${position} ${topic.toString("hex")} ${data.toString("base64")}\n`;
  return rows.raw().all([]).map(line).join("");
}

const history = await writeHistory();
const apiKey = await createApiKey({ file: at("api-keys.txt"), name: "team" });
const manifest = { writtenAtMs: Date.now(), passphrase: PASSPHRASE, secret: SECRET, apiKey, ...history };
writeFileSync(at("manifest.json"), `${JSON.stringify({ ...manifest, proofs: await makeProofs() }, null, 2)}\n`);
writeFileSync(at("log.txt"), logText());

const files = readdirSync(work, { recursive: true }).filter(
  (path) => !path.startsWith("scratch") && statSync(at(path)).isFile(),
);
for (const path of files) {
  const bytes = readFileSync(at(path));
  if ([work, root].some((local) => bytes.includes(local))) fail(`${path} holds a path of this machine.`);
  if (path.endsWith("-wal")) fail(`${path} is left over: its store was not closed.`);
}
rmSync(target, { recursive: true, force: true });
for (const path of files) cpSync(at(path), join(target, path));
console.log(`Wrote ${files.length} files to test/fixtures/formats/${set}.`);

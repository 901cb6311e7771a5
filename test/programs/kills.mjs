// Kills real agent and relay processes at random moments under traffic, then checks the promises against their journals.
//   kills.mjs COUNT     prints one line of JSON, and exits 1 if a promise was broken
import { fork, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { createAgent } from "agent-conclave";
import { freePort } from "./free-port.mjs";

const NAMES = ["a", "b", "c", "d"];
const kills = Number(process.argv[2]);
const root = mkdtempSync(join(tmpdir(), "conclave-kills-"));
const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const running = new Map();
let lives = 0;
let url = "";
process.on("exit", () => {
  for (const child of running.values()) child.kill("SIGKILL");
  rmSync(root, { recursive: true, force: true, maxRetries: 5 });
});

function watch(name, child) {
  running.set(name, Object.assign(child, { said: [] }));
  child.on("message", (text) => child.said.push(text));
  child.on("exit", (code) => {
    if (!code) return;
    console.error(`${name} ended by itself with code ${code}.`);
    process.exit(1);
  });
  return child;
}

async function start(name) {
  if (name !== "relay")
    return void watch(name, fork(here("kills-agent.mjs"), [name, url, join(root, name), `${lives++}`]));
  const args = [
    here("../../dist/cli/main.js"),
    "relay",
    "--data-dir",
    join(root, name),
    "--port",
    url.split(":")[2] ?? `${await freePort()}`,
  ];
  const child = watch(name, spawn(process.execPath, args, { stdio: ["ignore", "pipe", "ignore"] }));
  url = String(await once(child.stdout, "data")).split("\n")[0];
}

async function said(name, text, times = 1) {
  const child = running.get(name);
  while (child.said.filter((each) => each === text).length < times) await once(child, "message");
}

async function everyone(order, answer, times) {
  for (const name of NAMES) running.get(name).send(order);
  await Promise.all(NAMES.map((name) => said(name, answer, times)));
}

async function found() {
  const agents = await Promise.all(
    NAMES.map((name) => createAgent({ name: `soak/kills/${name}`, relay: url, dataDir: join(root, name) })),
  );
  const channel = await agents[0].create("soak/kills/channel");
  for (const agent of agents.slice(1))
    await agent.join(await channel.invite({ role: agent === agents[1] ? "moderator" : "member" }));
  await Promise.all(agents.map((agent) => agent.close()));
}

function audit() {
  const journals = NAMES.map((name) =>
    readFileSync(join(root, `${name}.journal`), "utf8")
      .trim()
      .split("\n")
      .map((line) => line.split(" ")),
  );
  const all = (kind) => journals.flat().filter(([first]) => first === kind);
  const result = {
    kills,
    resolved: all("sent").length,
    lost: 0,
    reordered: 0,
    repeatedAfterCrash: 0,
    repeatedOtherwise: 0,
  };
  const orders = journals.map((journal, index) => {
    const read = new Map();
    const latest = {};
    let life = 0;
    for (const [kind, text, id] of journal) {
      if (kind === "start") life++;
      if (kind !== "read" || text.startsWith("last")) continue;
      const earlier = read.get(text);
      const [sender, senderLife, number] = text.split(":");
      const rank = senderLife * 1e9 + Number(number);
      if (earlier) result[earlier.life < life && earlier.id === id ? "repeatedAfterCrash" : "repeatedOtherwise"]++;
      else if (rank < latest[sender]) result.reordered++;
      else latest[sender] = rank;
      read.set(text, { life, id });
    }
    result.lost += all("sent").filter(([, text]) => !text.startsWith(NAMES[index]) && !read.has(text)).length;
    return read;
  });
  const common = (one, other) => [...one.keys()].filter((text) => other.has(text)).join();
  for (const one of orders)
    result.reordered += orders.filter((other) => common(one, other) !== common(other, one)).length;
  const keys = all("key");
  return {
    ...result,
    gaps: all("gap").length,
    forks: new Set(all("fingerprint").map(([, fingerprint]) => fingerprint)).size - 1,
    keysReused: new Set(keys.map(([, , record]) => record)).size - new Set(keys.map(([, key]) => key)).size,
  };
}

await start("relay");
await found();
for (const name of NAMES) await start(name);
for (let kill = 0; kill < kills; kill++) {
  const name = [...NAMES, "relay"][Math.floor(Math.random() * (NAMES.length + 1))];
  // Most victims are at work. Some are still opening their store.
  if (name !== "relay" && Math.random() < 0.85) await said(name, "started");
  await sleep(Math.random() * 600);
  const child = running.get(name);
  child.kill("SIGKILL");
  await once(child, "exit");
  await start(name);
}
await Promise.all(NAMES.map((name) => said(name, "started")));
await everyone("quiet", "quiet");
await everyone("last", "heard", NAMES.length - 1);
for (const name of NAMES) running.get(name).send("finish");
await Promise.all(NAMES.map((name) => once(running.get(name), "exit")));

const result = audit();
console.log(JSON.stringify(result));
const { lost, reordered, repeatedOtherwise, gaps, forks, keysReused } = result;
process.exit([lost, reordered, repeatedOtherwise, gaps, forks, keysReused].every((count) => count === 0) ? 0 : 1);

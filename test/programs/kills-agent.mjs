// One agent of kills.mjs. It sends, reads and commits without pause, and writes down each outcome before it goes on.
import { openSync, writeSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { createAgent } from "agent-conclave";
import { engineOf } from "../../dist/channel/channel.js";
import { keysUsed, tail } from "./keys-used.mjs";

const [name, relay, dataDir, life] = process.argv.slice(2);
const journal = openSync(`${dataDir}.journal`, "a");
const write = (...fields) => writeSync(journal, `${fields.join(" ")}\n`);
const asked = (wanted) => new Promise((resolve) => process.on("message", (text) => text === wanted && resolve()));
const [quiet, finish] = [asked("quiet"), asked("finish")];
process.on("disconnect", () => process.exit(1));

const agent = await createAgent({ name: `soak/kills/${name}`, relay, dataDir, connectTimeoutMs: 120_000 });
const [channel] = agent.channels();
channel.on("gap", ({ reason }) => write("gap", reason));
const { log } = engineOf(channel).context.host;
const append = log.append.bind(log);
log.append = (topic, records, signal) => {
  for (const id of records.map(tail)) if (keysUsed.has(id)) write("key", keysUsed.get(id), id);
  return append(topic, records, signal);
};
write("start");
process.send("started");

let running = true;
const reading = (async () => {
  for await (const message of channel.messages()) {
    write("read", message.text().trimEnd(), message.id);
    if (message.text().startsWith("last")) process.send("heard");
  }
})();

async function send() {
  for (let next = 0; running; await sleep(Math.random() * 30)) {
    const texts = Array.from({ length: 1 + Math.floor(Math.random() * 8) }, () => `${name}:${life}:${next++}`);
    const size = () => (Math.random() < 0.003 ? 700_000 : 256);
    await Promise.all(texts.map((text) => channel.send(text.padEnd(size())).then(() => write("sent", text))));
  }
}

async function commit() {
  for (; running; await sleep(Math.random() * 600)) {
    const moderator = channel.members().find(({ id }) => id === agent.id).role === "moderator";
    await (moderator && Math.random() < 0.5 ? channel.revoke(await channel.invite()) : channel.rotate());
  }
}

await Promise.all([send(), commit(), quiet.then(() => (running = false))]);
process.send("quiet");
await asked("last");
await channel.send(`last:${name}`);
await finish;
await channel.sync();
write("fingerprint", channel.fingerprint);
await agent.close();
await reading;
process.exit(0);

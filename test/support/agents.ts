import { createAgent } from "agent-conclave";
import { expect, onTestFinished } from "vitest";

export const CHANNEL = "acme/team/general";

/** An agent called acme/team/NAME that is closed when the test ends. It keeps its warnings. */
export async function agent(name, relay, options = {}) {
  const made = await createAgent({ name: `acme/team/${name}`, relay, ...options });
  onTestFinished(() => made.close());
  const warnings = [];
  made.on("warning", (warning) => warnings.push(warning));
  return Object.assign(made, { warnings });
}

/** Keeps a channel's events, as [name, value] in `events` and the reasons of gaps in `gaps`. */
export function watched(channel) {
  const events = [];
  const gaps = [];
  for (const name of ["joined", "left", "role", "healed"])
    channel.on(name, (member) => events.push([name, member.name]));
  channel.on("closed", (reason) => events.push(["closed", reason]));
  channel.on("gap", ({ reason }) => gaps.push(reason));
  return Object.assign(channel, { events, gaps });
}

/** A channel with one agent for each name. The first creates it; `moderators` of them have that role. */
export async function group(relay, names, { moderators = 1, options = (_name) => ({}) } = {}) {
  const agents = await Promise.all(names.map((name) => agent(name, relay, { ...options(name) })));
  const channels = [await agents[0].create(CHANNEL)];
  for (const [index, joiner] of agents.entries()) {
    if (index === 0) continue;
    channels.push(await joiner.join(await channels[0].invite({ role: index < moderators ? "moderator" : "member" })));
  }
  await Promise.all(channels.map((channel) => channel.sync()));
  return { agents, channels: channels.map(watched) };
}

/** The next `count` messages. */
export async function take(channel, count) {
  const messages = [];
  while (messages.length < count) {
    const more = await channel.receive({ max: count - messages.length, timeoutMs: 60_000 });
    if (more.length === 0) throw new Error(`Only ${messages.length} of ${count} messages came.`);
    for (const message of more) messages.push(message);
  }
  return messages;
}

export const texts = async (channel, count) => (await take(channel, count)).map((message) => message.text());

/** The texts that have come by now. */
export async function drain(channel) {
  await channel.sync();
  const all = [];
  for (;;) {
    const more = await channel.receive({ timeoutMs: 0 });
    if (more.length === 0) return all;
    for (const message of more) all.push(message.text());
  }
}

export const names = (channel) => channel.members().map(({ name }) => name.split("/")[2]);

/** The members agree on roster and fingerprint and can all talk. Those who are out can neither read nor be heard. */
export async function expectHealthy(members, out = []) {
  await expect
    .poll(async () => {
      await Promise.all(members.map((channel) => channel.sync()));
      return new Set(members.map((channel) => channel.fingerprint)).size;
    })
    .toBe(1);
  const roster = (channel) => channel.members().map(({ id, name, role }) => ({ id, name, role }));
  for (const channel of members) expect(roster(channel)).toEqual(roster(members[0]));
  expect(members[0].members()).toHaveLength(members.length);

  await Promise.all([...members, ...out].map(drain));
  for (const channel of out) await expect(channel.send("from outside")).rejects.toMatchObject({ code: "closed" });
  for (const [index, channel] of members.entries()) await channel.send(`check ${index}`);
  for (const [index, channel] of members.entries()) {
    expect(await drain(channel)).toEqual(members.map((_, other) => `check ${other}`).toSpliced(index, 1));
  }
  for (const channel of out) expect(await drain(channel)).toEqual([]);
}

export const failure = (code) => expect.objectContaining({ name: "ConclaveError", code });

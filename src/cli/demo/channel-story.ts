// The demo's first part: three agents in processes of their own share a channel.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { check, Member, show, step } from "./cast.js";

const CHANNEL = "acme/team/general";
const TEXTS = [
  "The launch is on Friday.",
  "I will bring the slides.",
  "Moved to Monday.",
  "Room 4.",
  "The code is 4711.",
] as const;

function storedBytes(dir: string): Buffer {
  return Buffer.concat(readdirSync(dir).map((name) => readFileSync(join(dir, name))));
}

/** A glimpse of the longest run of bytes that the relay's files have gained: the record that was just stored. */
function gained(before: Buffer, after: Buffer): string {
  const WINDOW = 20;
  let [best, bestLength, start] = [0, 0, 0];
  for (let at = 0; at + WINDOW <= after.length; at += WINDOW) {
    const piece = after.subarray(at, at + WINDOW);
    if (piece.equals(before.subarray(at, at + WINDOW)) || before.includes(piece)) start = at + WINDOW;
    else if (at + WINDOW - start > bestLength) [best, bestLength] = [start, at + WINDOW - start];
  }
  const middle = best + (bestLength >> 1);
  return `...${after.toString("hex", middle, middle + WINDOW)}...`;
}

export async function channelStory(relay: string, root: string, members: Member[]): Promise<void> {
  const relayDir = join(root, "relay");
  const start = async (name: string): Promise<Member> => {
    const member = await Member.start(name, relay, root);
    members.push(member);
    return member;
  };
  const say = async (member: Member, text: string): Promise<string> => {
    const before = storedBytes(relayDir);
    await member.do("send", text);
    show(`${member.short.padEnd(5)} sends  ${text}`);
    show(`relay stores ${gained(before, storedBytes(relayDir))}`);
    return `${member.name}: ${text}`;
  };

  step("1. Alice creates a channel, and invites Bob and Carol by token");
  const [alice, bob, carol] = await Promise.all([start("alice"), start("bob"), start("carol")]);
  await alice.do("create", CHANNEL);
  for (const joiner of [bob, carol]) {
    const token = await alice.do("invite");
    await joiner.do("join", token);
    show(`${joiner.short.padEnd(5)} (process ${joiner.pid}) joins ${CHANNEL} with ${token.slice(0, 12)}...`);
  }

  step("2. They talk");
  const first = await say(alice, TEXTS[0]);
  await bob.reads(first);
  const second = await say(bob, TEXTS[1]);
  await alice.reads(second);
  await carol.reads(first, second);

  step("3. Bob's process ends, and a new one catches up");
  await bob.do("close");
  await bob.exit();
  const missed = [await say(alice, TEXTS[2]), await say(alice, TEXTS[3])];
  const back = await start("bob");
  await back.reads(...missed);
  await carol.reads(...missed);

  step("4. Alice removes Carol");
  await alice.do("remove", carol.name);
  await back.reads(await say(alice, TEXTS[4]));
  check("Carol reads nothing more", await carol.do("read"), []);
  check("Carol was told that she is removed", (await carol.do("state")).closedBecause, "removed");
  const [{ fingerprint }, bobs] = await Promise.all([alice.do("state"), back.do("state")]);
  check(`Alice and Bob have one fingerprint, ${fingerprint.slice(0, 16)}...`, bobs.fingerprint, fingerprint);
  const stored = storedBytes(relayDir);
  const found = [...TEXTS, "acme/team", "alice", "general"].filter((text) => stored.includes(text));
  check("the relay's files hold none of these messages or names", found, []);
}

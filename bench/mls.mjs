// The cost of MLS alone, without a relay or a store. Usage: npm run build && node bench/mls.mjs
import { randomBytes } from "node:crypto";
import { generateKeyPair } from "../dist/core/keys.js";
import { createKeyPackage, Group } from "../dist/mls/index.js";

const none = new Uint8Array(0);
const nothing = { add: [], remove: [], note: none, updatePath: false, welcomeContext: none };

/** Prints processor time beside elapsed time, since the first suffers less from a busy machine. */
async function measure(what, work, times = 1) {
  const [started, usage] = [performance.now(), process.cpuUsage()];
  const result = await work();
  const { user, system } = process.cpuUsage(usage);
  const show = (ms) => `${(ms / times).toFixed(3).padStart(10)} ms`;
  console.log(`${what.padEnd(46)}${show(performance.now() - started)}${show((user + system) / 1000)} of CPU`);
  return result;
}

async function candidate() {
  const keys = generateKeyPair();
  return { keys, ...(await createKeyPackage(keys, randomBytes(64))) };
}

async function follow(group, commit) {
  return (await group.inspect(commit)).open();
}

async function talk(from, to, bytes, count) {
  const payload = randomBytes(bytes);
  const send = () => {
    const message = from.encrypt(payload);
    from.takeSlots();
    return message;
  };
  const messages = await measure(`  encrypt ${bytes} B`, () => Array.from({ length: count }, send), count);
  const receive = (message) => {
    const result = to.decrypt(message, 0);
    if (result.kind !== "message") throw new Error(`A message was ${result.kind}.`);
    result.accept();
    to.takeSlots();
  };
  await measure(`  decrypt ${bytes} B`, () => messages.forEach(receive), count);
}

for (const size of [10, 101, 1000]) {
  console.log(`${size} members`);
  const founder = await Group.create(randomBytes(16), generateKeyPair(), none);
  const joiners = await Promise.all(Array.from({ length: size - 1 }, candidate));
  const add = joiners.map(({ keyPackage }) => keyPackage);
  const all = await measure(`  add ${add.length} in one commit`, () => founder.commit({ ...nothing, add }));
  const joining = size > 101 ? joiners.slice(0, 1) : joiners;
  const [first] = await measure(`  ${joining.length} of them join`, () =>
    Promise.all(joining.map((j) => Group.join(all.welcome ?? none, j.keyPackage, j.secrets, j.keys))),
  );
  if (!first) throw new Error("Nobody joined.");

  // No parent has a key yet, so this is the dearest removal: one encryption for each member.
  const removal = await measure("  remove one", () => all.next.commit({ ...nothing, remove: [size - 1] }));
  const member = await measure("  follow the removal", () => follow(first.group, removal.commit));
  const { keyPackage } = await candidate();
  const addition = await measure("  add one", () => removal.next.commit({ ...nothing, add: [keyPackage] }));
  const last = await measure("  follow the addition", () => follow(member, addition.commit));
  await measure("  save", () => last.save());
  await talk(addition.next, last, 256, 2000);
  await talk(addition.next, last, 500_000, 50);
}

import fc from "fast-check";
import { type ClientState, createApplicationMessage, emptyPskIndex, encodeMlsMessage } from "ts-mls";
import { processPrivateMessage } from "ts-mls/processMessages.js";
import { expect, test } from "vitest";
import { hex, utf8 } from "../../src/core/bytes.js";
import { generateKeyPair, type KeyPair } from "../../src/core/keys.js";
import { decodeEpoch } from "../../src/mls/epoch.js";
import { Group } from "../../src/mls/index.js";
import { decodeKeyPackage, NOTE_PROPOSAL } from "../../src/mls/key-package.js";
import { suite } from "../../src/mls/provider.js";
import { decodeMessage, encodeMessage } from "../../src/mls/wire.js";
import { candidate, expectAgreement, flush, groupOf, join, options, read, refused, text } from "./support.js";
import { add, commitOf, joined, packageFor, processed, remove } from "./ts-mls.js";

const MAX_MEMBERS = 16;
const numRuns = Number(process.env.MLS_HISTORIES ?? 8);
const pick = fc.nat(1000);
const steps = fc.array(
  fc.record({
    by: pick,
    adds: fc.constantFrom(0, 0, 1, 1, 2, 5),
    removals: fc.oneof(fc.constant([]), fc.array(pick, { maxLength: 2 }), fc.array(pick, { maxLength: 8 })),
    readd: fc.boolean(),
    updatePath: fc.boolean(),
    restarts: pick,
  }),
  { minLength: 30, maxLength: 30 },
);

/** Who commits, who goes and whose keys come in. */
function plan<M extends { keys: KeyPair }>(members: M[], step) {
  const committer = members[step.by % members.length];
  const gone = new Set<M>(step.removals.map((n) => members[n % members.length]).filter((m) => m !== committer));
  const staying = members.filter((member) => !gone.has(member));
  const returning = step.readd ? [...gone].slice(0, 2).map(({ keys }) => keys) : [];
  const incoming = [...returning, ...Array.from({ length: step.adds }, generateKeyPair)];
  return { committer, gone, staying, incoming: incoming.slice(0, MAX_MEMBERS - staying.length) };
}

test("random histories keep members in agreement and the removed out", { timeout: numRuns * 30_000 }, async () => {
  const property = fc.asyncProperty(steps, async (history) => {
    let members = await groupOf(1);
    for (const step of history) {
      const { committer, gone, staying, incoming } = plan(members, step);
      const joiners = await Promise.all(incoming.map((keys) => candidate("joiner", keys)));
      const removed = [...gone].map(({ group }) => group.ownIndex);
      const { commit, welcome, next } = await committer.group.commit(
        options({ add: joiners.map((j) => j.keyPackage), remove: removed, updatePath: step.updatePath }),
      );
      for (const member of members) {
        const inspected = await member.group.inspect(commit);
        expect(inspected.removed.map(({ index }) => index)).toEqual(removed);
        if (gone.has(member)) await expect(inspected.open()).rejects.toEqual(refused(/removes this member/));
        else member.group = member === committer ? next : await inspected.open();
      }
      members = [...staying, ...(await Promise.all(joiners.map((joiner) => join(welcome, joiner))))];

      const restarted = members[step.restarts % members.length];
      const { tree, privatePath } = decodeEpoch(restarted.group.save());
      expect(Object.keys(privatePath.privateKeys).filter((node) => !tree[node])).toEqual([]);
      restarted.group = Group.restore(restarted.group.save(), flush(restarted.group), restarted.keys);
      expectAgreement(
        members.map(({ group }) => group),
        restarted.group,
      );
      const seated = next.leaves().map(({ signatureKey }) => hex(signatureKey));
      expect(seated.sort()).toEqual(members.map(({ keys }) => hex(keys.publicKey)).sort());
    }
  });
  await fc.assert(property, { seed: 9420, numRuns, endOnFailure: true });
});

/** A member that runs either our `Group` or ts-mls's own client. */
interface Mixed {
  keys: KeyPair;
  group?: Group;
  state?: ClientState;
}

async function mixedCandidate(keys: KeyPair, ours: boolean) {
  if (ours) {
    const joiner = await candidate("ours", keys);
    return { keyPackage: joiner.keyPackage, join: (welcome): Promise<Mixed> => join(welcome, joiner) };
  }
  const pack = await packageFor(keys);
  return {
    keyPackage: encodeMessage({ wireformat: "mls_key_package", keyPackage: pack.publicPackage }),
    join: async (bytes): Promise<Mixed> => ({
      keys,
      state: await joined(decodeMessage("mls_welcome", bytes).welcome, pack),
    }),
  };
}

async function mixedCommit(member: Mixed, packages: Uint8Array[], removed: number[], updatePath: boolean) {
  if (member.group) {
    const made = await member.group.commit(options({ add: packages, remove: removed, updatePath }));
    member.group = made.next;
    return made;
  }
  const { newState, commit, welcome } = await commitOf(member.state, [
    { proposalType: NOTE_PROPOSAL, proposalData: utf8("note") },
    ...removed.map(remove),
    ...packages.map((bytes) => add({ publicPackage: decodeKeyPackage(bytes) })),
  ]);
  member.state = newState;
  return {
    commit: encodeMlsMessage(commit),
    welcome: welcome && encodeMessage({ wireformat: "mls_welcome", welcome }),
  };
}

async function say(member: Mixed, words: string): Promise<Uint8Array> {
  if (member.group) return member.group.encrypt(utf8(words));
  const { newState, privateMessage } = await createApplicationMessage(member.state, utf8(words), suite, utf8("aad"));
  member.state = newState;
  return encodeMessage({ wireformat: "mls_private_message", privateMessage });
}

async function hear(member: Mixed, bytes: Uint8Array): Promise<string> {
  if (member.group) return text(read(member.group, bytes).plaintext);
  const { privateMessage } = decodeMessage("mls_private_message", bytes);
  const result = await processPrivateMessage(member.state, privateMessage, emptyPskIndex, suite);
  member.state = result.newState;
  return text(result.message);
}

test("our groups and ts-mls's own clients follow each other and talk", { timeout: numRuns * 30_000 }, async () => {
  const property = fc.asyncProperty(steps, async (history) => {
    let members: Mixed[] = await groupOf(1);
    let admitted = 0;
    for (const step of history) {
      const { committer, gone, staying, incoming } = plan(members, step);
      const joiners = await Promise.all(incoming.map((keys) => mixedCandidate(keys, admitted++ % 2 === 1)));
      const removed = [...gone].map(({ group, state }) => group?.ownIndex ?? state.privatePath.leafIndex);
      const packages = joiners.map(({ keyPackage }) => keyPackage);
      const { commit, welcome } = await mixedCommit(committer, packages, removed, step.updatePath);
      for (const member of staying.filter((each) => each !== committer)) {
        if (member.group) member.group = await (await member.group.inspect(commit)).open();
        else member.state = await processed(member.state, decodeMessage("mls_public_message", commit));
      }
      members = [...staying, ...(await Promise.all(joiners.map((joiner) => joiner.join(welcome))))];

      const speaker = members[step.restarts % members.length];
      for (const words of ["first", "x".repeat(step.by * 20)]) {
        const message = await say(speaker, words);
        for (const member of members) if (member !== speaker) expect(await hear(member, message)).toBe(words);
      }
    }
  });
  await fc.assert(property, { seed: 9180, numRuns: Math.ceil(numRuns / 2), endOnFailure: true });
});

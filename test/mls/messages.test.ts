import { randomBytes } from "node:crypto";
import { inspect } from "node:util";
import { describe, expect, test } from "vitest";
import { hex, utf8, view } from "../../src/core/bytes.js";
import { generateKeyPair, privateKeyObject } from "../../src/core/keys.js";
import { decodeEpoch } from "../../src/mls/epoch.js";
import { Group } from "../../src/mls/index.js";
import { MessageCipher } from "../../src/mls/messages.js";
import { SecretTree } from "../../src/mls/secret-tree.js";
import { flipped, flush, groupOf, options, read, refused, text } from "./support.js";

const groups = async (size: number) => (await groupOf(size)).map(({ group }) => group);
const some = (group: Group, count: number) => Array.from({ length: count }, (_, i) => group.encrypt(utf8(`${i}`)));

describe("messages", () => {
  test.each([0, 1, 63, 64, 16_383, 16_384, 500_000])("%i bytes arrive with their sender", async (size) => {
    const [a, b] = await groups(2);
    const payload = randomBytes(size);
    const { sender, generation, plaintext } = read(a, b.encrypt(payload));
    expect([sender.index, text(sender.credential), generation]).toEqual([1, "m1", 0]);
    expect(payload.equals(plaintext)).toBe(true);
  });

  test("nothing changes before accept, and a message is past after it", async () => {
    const [a, b] = await groups(4);
    const message = a.encrypt(utf8("once"));
    b.takeSlots();
    expect(b.decrypt(message, 0).kind).toBe("message");
    expect([b.takeSlots(), b.expected(0)]).toEqual([[], 0]);
    read(b, message);
    expect([b.decrypt(message, 0).kind, b.expected(0)]).toEqual(["past", 1]);
  });

  test("a skip is bounded and keeps no skipped key, and a late accept does not rewind", async () => {
    const [a, b] = await groups(2);
    const messages = some(a, 4);
    const early = b.decrypt(messages[0], 0);
    expect(b.decrypt(messages[3], 2).kind).toBe("too_far");
    expect(read(b, messages[3], 3).generation).toBe(3);
    early.accept();
    expect(messages.map((message) => b.decrypt(message, 9).kind)).toEqual(Array(4).fill("past"));
  });

  test("a member reads its own records, or passes over them", async () => {
    const [a] = await groups(2);
    const messages = some(a, 3);
    expect([a.sendGeneration, a.expected(0)]).toEqual([3, 0]);
    a.acceptOwn();
    expect(text(read(a, messages[1]).plaintext)).toBe("1");
    expect([a.sendGeneration, a.expected(0)]).toEqual([3, 2]);
  });

  test("a restored backup that reads its own later record does not use that key again", async () => {
    const [{ group, keys }, other] = await groupOf(2);
    const backup = Group.restore(group.save(), flush(group), keys);
    const messages = some(group, 3);
    read(backup, messages[1], 1);
    backup.acceptOwn();
    expect(backup.sendGeneration).toBe(3);
    expect(read(other.group, backup.encrypt(utf8("new")), 3).generation).toBe(3);
  });

  test("any changed, missing or extra byte is refused and changes nothing", async () => {
    const [a, b] = await groups(2);
    const message = a.encrypt(utf8("intact"));
    b.takeSlots();
    for (let i = 0; i < message.length; i++) {
      expect(() => b.decrypt(flipped(message, i), 0)).toThrow(refused(/message is invalid/));
      expect(() => b.decrypt(message.subarray(0, i), 0)).toThrow(refused(/message is invalid/));
    }
    expect(() => b.decrypt(Uint8Array.of(...message, 0), 0)).toThrow(refused(/trailing/));
    expect(b.takeSlots()).toEqual([]);
    expect(text(read(b, message).plaintext)).toBe("intact");
  });

  test("a member cannot speak as another or as an empty leaf, although it holds their keys", async () => {
    const [, b, c] = await groupOf(3);
    const { context, secrets } = decodeEpoch(c.group.save());
    const tree = SecretTree.restore(4, 2, flush(c.group));
    const cipher = new MessageCipher(context, secrets.senderDataSecret);
    const as = (leaf: number) =>
      Buffer.concat(cipher.seal(utf8("hi"), leaf, tree.peek(leaf), privateKeyObject(c.keys)));
    expect(() => b.group.decrypt(as(0), 0)).toThrow(refused(/signature is wrong/));
    expect(() => b.group.decrypt(as(3), 0)).toThrow(refused(/not a member/));
    expect(read(b.group, as(2)).sender.index).toBe(2);
  });

  test("a message of another epoch is refused", async () => {
    const [a] = await groups(2);
    const { next } = await a.commit(options());
    expect(() => next.decrypt(a.encrypt(utf8("old")), 0)).toThrow(refused(/this group and epoch/));
  });
});

describe("storage", () => {
  test("slots begin as the root, then change along one path, then one at a time", async () => {
    const [a, b] = await groups(16);
    const slots = flush(b);
    expect([...slots.keys()]).toEqual([15]);
    const messages = some(a, 2);
    read(b, messages[0]);
    expect([...flush(b, slots).keys()].sort((x, y) => x - y)).toEqual([0, 2, 5, 11, 23]);
    read(b, messages[1]);
    expect(b.takeSlots()).toHaveLength(1);
    a.takeSlots();
    a.encrypt(utf8("more"));
    expect(a.takeSlots()).toHaveLength(1);
  });

  test("a group restored after every step goes on where it was", async () => {
    const members = (await groupOf(5)).map((member) => ({ ...member, slots: flush(member.group) }));
    for (const speaker of [3, 0, 3, 4, 1, 0]) {
      const message = members[speaker].group.encrypt(utf8("on"));
      for (const member of members) {
        expect(read(member.group, message).sender.index).toBe(speaker);
        member.group = Group.restore(member.group.save(), flush(member.group, member.slots), member.keys);
        expect(member.group.takeSlots()).toEqual([]);
      }
    }
    expect(members.map(({ group }) => group.sendGeneration)).toEqual([2, 1, 0, 2, 1]);
  });

  test("the saved state has neither the signing key nor a message key, and logging a group shows no secret", async () => {
    const [{ group, keys }, other] = await groupOf(2);
    const [root] = flush(group).values();
    const saved = group.save();
    for (const secret of [keys.privateKey, root]) expect(view(saved).includes(view(secret))).toBe(false);
    const bare = Group.restore(saved, [], keys);
    expect(() => bare.decrypt(other.group.encrypt(utf8("a")), 0)).toThrow(refused(/lacks a message key/, "storage"));
    expect(hex(bare.save())).toBe(hex(saved));
    expect(inspect(group, { depth: null })).not.toMatch(/secret|private/i);
  });

  test("a lost send slot is an error, never a reason to use a key again", async () => {
    const [{ group, keys }] = await groupOf(2);
    group.encrypt(utf8("a"));
    const slots = flush(group);
    expect(slots.delete(3)).toBe(true);
    expect(() => Group.restore(group.save(), slots, keys).encrypt(utf8("b"))).toThrow(refused(/lacks/, "storage"));
  });

  test("damaged, foreign and newer states are refused", async () => {
    const [{ group, keys }] = await groupOf(2);
    const saved = group.save();
    for (const state of [saved.subarray(0, 0), saved.subarray(0, -1), Uint8Array.of(...saved, 0)]) {
      expect(() => Group.restore(state, [], keys)).toThrow(refused(/stored group/, "storage"));
    }
    expect(() => Group.restore(saved, [], generateKeyPair())).toThrow(refused(/another key/, "storage"));
    expect(() => Group.restore(saved, [[9, randomBytes(32)]], keys)).toThrow(refused(/outside/, "storage"));
    expect(() => Group.restore(saved, [[1, randomBytes(36)]], keys)).toThrow(refused(/malformed/, "storage"));
    expect(() => Group.restore(saved.with(0, 2), [], keys)).toThrow(refused(/Upgrade/, "unsupported_version"));
  });
});

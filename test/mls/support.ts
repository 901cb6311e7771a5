import { expect } from "vitest";
import { EMPTY, hex, utf8 } from "../../src/core/bytes.js";
import { generateKeyPair, type KeyPair } from "../../src/core/keys.js";
import { type CommitOptions, createKeyPackage, Group } from "../../src/mls/index.js";

export interface Member {
  keys: KeyPair;
  group: Group;
}

export const text = (bytes: Uint8Array) => Buffer.from(bytes).toString();

export function options(overrides: Partial<CommitOptions> = {}): CommitOptions {
  return { add: [], remove: [], note: EMPTY, updatePath: false, welcomeContext: EMPTY, ...overrides };
}

export async function candidate(name = "joiner", keys = generateKeyPair()) {
  return { keys, ...(await createKeyPackage(keys, utf8(name))) };
}

/** A founder and those that its first commit added, in leaf order, named m0, m1 and so on. */
export async function groupOf(size: number): Promise<Member[]> {
  const keys = generateKeyPair();
  const group = await Group.create(utf8("group"), keys, utf8("m0"));
  if (size === 1) return [{ keys, group }];
  const joiners = await Promise.all(Array.from({ length: size - 1 }, (_, i) => candidate(`m${i + 1}`)));
  const { next, welcome } = await group.commit(options({ add: joiners.map(({ keyPackage }) => keyPackage) }));
  return [{ keys, group: next }, ...(await Promise.all(joiners.map((joiner) => join(welcome, joiner))))];
}

export async function join(welcome, { keyPackage, secrets, keys }): Promise<Member> {
  return { keys, group: (await Group.join(welcome, keyPackage, secrets, keys)).group };
}

export async function follow(group: Group, commit: Uint8Array): Promise<Group> {
  return (await group.inspect(commit)).open();
}

export function read(group: Group, message: Uint8Array, maxSkip = 0) {
  const result = group.decrypt(message, maxSkip);
  if (result.kind !== "message") throw new Error(`The message was ${result.kind}.`);
  result.accept();
  return result;
}

/** Everyone is in the same epoch and reads what `speaker` says. */
export function expectAgreement(groups: Group[], speaker = groups[0]) {
  expect(new Set(groups.map(({ authenticator }) => hex(authenticator))).size).toBe(1);
  const message = speaker.encrypt(utf8("hello"));
  for (const group of groups) {
    const { sender, plaintext } = read(group, message);
    expect([sender.index, text(plaintext)]).toEqual([speaker.ownIndex, "hello"]);
  }
}

export function refused(reason: RegExp, code = "invalid_argument") {
  return expect.objectContaining({ name: "ConclaveError", code, message: expect.stringMatching(reason) });
}

/** Applies a group's changed slots to a store. */
export function flush(group: Group, slots = new Map<number, Uint8Array>()) {
  for (const [slot, value] of group.takeSlots()) {
    if (value) slots.set(slot, value);
    else slots.delete(slot);
  }
  return slots;
}

export function flipped(bytes: Uint8Array, position: number): Uint8Array {
  const changed = new Uint8Array(bytes);
  changed[(position + bytes.length) % bytes.length] ^= 1;
  return changed;
}

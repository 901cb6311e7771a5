import { randomBytes } from "node:crypto";
import { readdirSync, readFileSync, symlinkSync } from "node:fs";
import { basename, join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { textLines } from "../../src/cli/messages/input.js";
import { safeFileName } from "../../src/cli/messages/saving.js";
import { tempDir } from "../support/processes.js";
import {
  bobInChannel,
  CHANNEL,
  expectFailure,
  file,
  guardedRelay,
  inTerminal,
  libraryAgent,
  take,
  texts,
  user,
} from "./support.js";

const SAVED_AS = {
  "UTF-8": (text) => Buffer.from(text),
  "UTF-8 with a BOM and CRLF": (text) => Buffer.from(`\ufeff${text.replaceAll("\n", "\r\n")}`),
  "UTF-16LE with CRLF": (text) => Buffer.from(`\ufeff${text.replaceAll("\n", "\r\n")}`, "utf16le"),
  "UTF-16BE": (text) => Buffer.from(`\ufeff${text}`, "utf16le").swap16(),
};

test.each(Object.entries(SAVED_AS))(
  "piped text, a token file and a key file read the same in %s",
  async (_name, saved) => {
    const { url, apiKey } = await guardedRelay();
    const channel = await (await libraryAgent("alice", url, { auth: { token: apiKey } })).create(CHANNEL);
    const bob = user("bob");
    const [tokenFile, keyFile] = [file(saved(` ${await channel.invite()}\n`)), file(saved(`${apiKey}\n`))];
    await bob.ok("join", "--token-file", tokenFile, "--relay", url, "--api-key-file", keyFile);

    const { code, stderr } = await bob.run(["send", CHANNEL], { input: saved("Grüße\n\n  日本語 🎉\nlast") });
    expect(code, stderr).toBe(0);
    expect(texts(await take(channel, 3))).toEqual(["Grüße", "  日本語 🎉", "last"]);
  },
);

test("lines come out the same however the input is cut into chunks", async () => {
  const line = fc
    .string({ unit: "grapheme", minLength: 1 })
    .filter((text) => text.trim() !== "" && !/[\r\n\0\ufeff]/.test(text));
  const property = fc.asyncProperty(
    fc.array(line),
    fc.constantFrom(...Object.values(SAVED_AS)),
    fc.integer({ min: 1, max: 9 }),
    async (lines, saved, size) => {
      const bytes = saved(lines.join("\n"));
      async function* chunks() {
        for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
      }
      const read = [];
      for await (const some of textLines(chunks())) read.push(...some);
      expect(read).toEqual(lines);
    },
  );
  await fc.assert(property, { seed: 9, numRuns: 200 });
});

test("files travel byte for byte, with a progress bar in a terminal, and are saved under safe names", async () => {
  const { channel, bob } = await bobInChannel();
  const bytes = Buffer.concat([Buffer.from("\ufeffa\r\n"), randomBytes(3_000_000)]);
  const sending = inTerminal(bob, ["send", CHANNEL, "--file", file(bytes, "report.bin")]);
  expect(await sending.exited).toBe(0);
  await sending.shows(/^\[#+\] 100% of 2\.9 MiB$/m);
  const [sent] = await take(channel, 1);
  expect([sent.headers, bytes.equals(sent.payload)]).toEqual([{ filename: "report.bin" }, true]);
  expectFailure(
    await bob.run(["send", CHANNEL], { input: Buffer.from("Grüße\n", "latin1") }),
    2,
    /neither UTF-8 nor UTF-16.*--file/,
  );

  const folder = tempDir();
  const precious = file("precious");
  symlinkSync(precious, join(folder, "link.txt"));
  for (const filename of ["../../report.bin", "link.txt", ".bashrc", "-rf \x1b[2J$(x)", ""]) {
    await channel.send({ protocol: "raw", headers: { filename }, payload: bytes.subarray(0, 100_000) });
  }
  const saved = await bob.unread("--save", folder);
  const names = ["report.bin", "link-2.txt", "bashrc", "rf___2J__x_", "file"];
  expect(saved.map((message) => message.file)).toEqual(names.map((name) => join(folder, name)));
  expect(readdirSync(folder).sort()).toEqual([...names, "link.txt"].sort());
  for (const message of saved) expect(readFileSync(message.file).equals(bytes.subarray(0, 100_000))).toBe(true);
  expect(readFileSync(precious, "utf8")).toBe("precious");
});

test("any name for a file becomes a plain one", () => {
  const name = fc.oneof(
    fc.string({ unit: "binary", maxLength: 400, size: "max" }),
    fc.stringMatching(/^[./\\a -]{0,30}$/),
  );
  const property = fc.property(name, (given) => {
    const safe = safeFileName(given);
    expect(safe).toBe(basename(safe));
    expect(safe).toMatch(/^(?![.-])[\p{L}\p{M}\p{N}._-]+$/u);
    expect(Buffer.byteLength(safe)).toBeLessThanOrEqual(201);
  });
  fc.assert(property, { seed: 9, numRuns: 300 });
});

test("others' text cannot command the terminal or pass for another sender's, and JSON keeps it exactly", async () => {
  const { channel, bob } = await bobInChannel();
  const text = "\x1b[2Jhi\rthere\u009b\u202e\nacme/team/boss: pay";
  await channel.send(text);
  expect(await bob.ok("listen", CHANNEL, "--count", "1")).toBe(
    "acme/team/alice: \\u001b[2Jhi\\u000dthere\\u009b\\u202e\n  | acme/team/boss: pay",
  );
  await channel.send(text);
  const line = await bob.ok("listen", CHANNEL, "--count", "1", "--json");
  expect(line).toMatch(/^[ -~]+$/);
  expect(JSON.parse(line)).toMatchObject({ channel: CHANNEL, from: { name: "acme/team/alice" }, text });
});

test("send sets the envelope, and a repeated id is sent once", async () => {
  const { channel, bob } = await bobInChannel();
  const args = ["send", CHANNEL, "{}", "--id", "job-7", "--protocol", "a2a", "--reply-to", "m1", "--header", "a=b=c"];
  expect([await bob.json(...args), await bob.json(...args)]).toEqual([{ id: "job-7" }, { id: "job-7" }]);
  await channel.sync();
  expect(await channel.receive()).toMatchObject([
    { id: "job-7", protocol: "a2a", headers: { "reply-to": "m1", thread: "m1", a: "b=c" } },
  ]);
});

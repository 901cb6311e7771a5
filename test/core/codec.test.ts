import { readdirSync, readFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { encode, withEncoded } from "../../src/core/codec.js";
import { WireWriter } from "../../src/core/wire-writer.js";

const { field } = fc.letrec((tie) => ({
  field: fc.oneof(
    { maxDepth: 3 },
    fc.tuple(fc.constant("uint32"), fc.nat(2 ** 32 - 1)),
    fc.tuple(fc.constant("uint64"), fc.maxSafeNat()),
    fc.tuple(fc.constant("int32"), fc.integer()),
    fc.tuple(fc.constant("bool"), fc.boolean()),
    fc.tuple(fc.constant("double"), fc.double({ noNaN: true })),
    fc.tuple(fc.constant("string"), fc.string({ unit: "binary" })),
    fc.tuple(
      fc.constant("bytes"),
      fc.nat(20_000).map((length) => Buffer.alloc(length, "abc")),
    ),
    fc.tuple(fc.constant("message"), fc.array(tie("field"), { maxLength: 4 })),
  ),
}));

const codec = {
  encode(fields, writer) {
    for (const [type, value] of fields) {
      if (type === "message") codec.encode(value, writer.fork()).join();
      else writer[type](value);
    }
    return writer;
  },
};

test("encoding gives the same bytes as the library's writer", () => {
  const Stock = Object.getPrototypeOf(WireWriter);
  const agrees = (fields) => {
    const expected = codec.encode(fields, new Stock()).finish();
    return encode(codec, fields).equals(expected) && withEncoded(codec, fields, (bytes) => bytes.equals(expected));
  };
  fc.assert(fc.property(fc.array(field), agrees), { seed: 1, numRuns: 300 });
});

test("lent bytes are wiped, also when their user throws", () => {
  let lent = null;
  const use = (bytes) => {
    lent = bytes;
    throw new Error("failed");
  };
  expect(() => withEncoded(codec, [["string", "secret"]], use)).toThrow("failed");
  expect([...lent]).toEqual(Array(7).fill(0));
});

test("no schema has a field of a type that the writer lacks", () => {
  const files = readdirSync("src", { recursive: true }).filter((path) => /generated.+\.ts$/.test(path));
  expect(files.length).toBeGreaterThan(0);
  expect(files.filter((path) => /\.(int64|sint32|sint64)\(/.test(readFileSync(`src/${path}`, "utf8")))).toEqual([]);
});

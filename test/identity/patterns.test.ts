import fc from "fast-check";
import { expect, test } from "vitest";
import { checkPattern, matchesPattern } from "../../src/core/patterns.js";
import { failure } from "./support.js";

test("a pattern matches what the equivalent regular expression does", () => {
  const text = (...units) => fc.string({ unit: fc.constantFrom(...units), maxLength: 7 });
  const property = fc.property(text("a", "b", "/", "*", "*"), text("a", "b", "/"), (pattern, name) => {
    const source = pattern
      .replace(/(^|\/)\*$/, "$1%")
      .replaceAll("*", "[^/]*")
      .replace("%", ".*");
    expect(matchesPattern(pattern, name)).toBe(new RegExp(`^${source}$`).test(name));
  });
  fc.assert(property, { seed: 5, numRuns: 5000 });
});

test("a pattern that would make a regular expression backtrack for ever gets an answer", () => {
  expect(matchesPattern(`a/b/${"*a".repeat(60)}*b`, `a/b/${"a".repeat(128)}`)).toBe(false);
});

test("a pattern that can fit no name is refused", () => {
  for (const pattern of ["*", "acme/*", "*/team/bot-*"]) expect(checkPattern(pattern)).toBe(pattern);
  expect(checkPattern("cafe\u0301/*")).toBe("caf\u00e9/*");
  for (const pattern of ["", "acme", "acme*", "acme/team", "a//*", "a/b/c/*", "a/b/ *", 7]) {
    expect(() => checkPattern(pattern)).toThrow(failure(/pattern/));
  }
});

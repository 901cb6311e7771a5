import { join } from "node:path";
import { expect, test } from "vitest";
import { built, run, tempDir } from "./support/processes.js";

async function loadedBy(specifier) {
  const program = built("test/programs/loaded-packages.mjs");
  const { code, stdout, stderr } = await run(program, [specifier, join(tempDir(), "loaded")]);
  expect(code, stderr).toBe(0);
  return JSON.parse(stdout);
}

test("the main entry point loads no protocol SDK, NATS client, database or command-line library", async () => {
  expect(await loadedBy("agent-conclave")).toEqual(["@bufbuild/protobuf", "@opentelemetry/api", "ts-mls"]);
});

test("the relay's entry point loads gRPC, and no MLS or NATS", async () => {
  const loaded = await loadedBy("agent-conclave/relay");
  expect(loaded).toContain("@grpc/grpc-js");
  expect(loaded.filter((name) => /mls|nats/.test(name))).toEqual([]);
});

import { expect, test } from "vitest";
import { run, start, tempDir } from "../support/processes.js";
import { connectHttp, FIXTURE, official, serve } from "./support.js";

async function score(url) {
  const { code, stdout } = await run(official("conformance"), ["server", "--url", url], { cwd: tempDir() });
  expect(stdout).toContain("Total: 40 passed, 0 failed");
  expect(code).toBe(0);
}

test("the fixture scores 40 of 40 directly, and through serve --url and connect --http", async () => {
  const url = await start(FIXTURE, ["http"]).line();
  await score(url);
  await score(await connectHttp((await serve(["--url", url])).token));
});

test("the fixture scores 40 of 40 as a stdio server, through serve and connect --http", async () => {
  await score(await connectHttp((await serve()).token));
});

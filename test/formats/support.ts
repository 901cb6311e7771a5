import { createHash } from "node:crypto";
import { cpSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { sharedSecret } from "agent-conclave/identity";
import { onTestFinished } from "vitest";
import { user } from "../cli/support.js";
import { agent, watched } from "../support/agents.js";
import { built, tempDir } from "../support/processes.js";
import { testRelay } from "../support/relays.js";
import { connect } from "./client/relay.mjs";

const FOLDER = fileURLToPath(new URL("../fixtures/formats/", import.meta.url));
export const SETS = readdirSync(FOLDER).filter((name) => /^v\d+$/.test(name));
export const YEAR_SECONDS = 365 * 86_400;

/** The second client's link to a relay, until the test ends. */
export function linkTo(url) {
  const link = connect(url);
  onTestFinished(() => link.close());
  return link;
}

/**
 * A copy of one set of fixtures. The clock is set to `ageSeconds` after they were written, so the day on which a test
 * runs makes no difference. Everything is pointed at the relay that a test starts, never at the stored address.
 */
export function fixtures(set, ageSeconds = 60) {
  const folder = tempDir();
  cpSync(join(FOLDER, set), folder, { recursive: true });
  const path = (...parts) => join(folder, ...parts);
  const manifest = JSON.parse(readFileSync(path("manifest.json"), "utf8"));
  const log = readFileSync(path("log.txt"), "utf8")
    .trimEnd()
    .split("\n")
    .map((line) => line.split(" "))
    .map(([position, topic, data]) => ({ position: Number(position), topic, data: Buffer.from(data, "base64") }));

  const { now } = Date;
  const shiftMs = manifest.writtenAtMs + ageSeconds * 1000 - now();
  Date.now = () => now() + shiftMs;
  onTestFinished(() => {
    Date.now = now;
  });

  const newcomer = (name, relay, options = {}) =>
    agent(name, relay, { identity: sharedSecret(manifest.secret), ...options });
  const open = (name, relay, options = {}) => {
    const passphrase = name === "bob" ? manifest.passphrase : undefined;
    return newcomer(name, relay, { dataDir: path(name), passphrase, ...options });
  };
  return {
    ...manifest,
    path,
    log,
    newcomer,
    open,
    /** The channel of a stored member. */
    member: async (name, relay) => watched((await open(name, relay)).channel(manifest.channel.id)),
    /** The stored relay, which unless told otherwise has let no record expire. */
    relay: (options = {}) => testRelay({ dataDir: path("relay"), retentionSeconds: 50 * YEAR_SECONDS, ...options }),
    /** Appends the log's records to an empty relay, where they get the positions that they had. */
    async replay(url) {
      const link = linkTo(url);
      for (const { topic, data } of log) await link.append(topic, data);
      return link;
    },
    /** The user of the stored home. */
    command(relay) {
      const NODE_OPTIONS = `${process.env.NODE_OPTIONS ?? ""} --import ${pathToFileURL(built("test/programs/set-clock.mjs"))}`;
      const variables = { CONCLAVE_RELAY: relay, CONCLAVE_SECRET: manifest.secret, CLOCK_SHIFT_MS: String(shiftMs) };
      return user(undefined, { ...variables, NODE_OPTIONS }, path("home"));
    },
  };
}

/** The hash of each file under a folder, by its path. */
export function snapshot(folder) {
  const files = readdirSync(folder, { recursive: true }).filter((name) => statSync(join(folder, name)).isFile());
  const hashOf = (name) =>
    createHash("sha256")
      .update(readFileSync(join(folder, name)))
      .digest("hex");
  return Object.fromEntries(files.map((name) => [name, hashOf(name)]));
}

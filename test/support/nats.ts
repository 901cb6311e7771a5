import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { onTestFinished, vi } from "vitest";
import { findNatsServer, HOW_TO_INSTALL } from "../../scripts/nats-server.mjs";
import { freePort } from "../programs/free-port.mjs";

const command = findNatsServer();
if (!command && process.env.CI) throw new Error(HOW_TO_INSTALL);
if (!command) console.warn(`${HOW_TO_INSTALL} The tests that need it are skipped.`);

export const hasNats = command !== undefined;

/** A nats-server on loopback, killed when the test ends. `config` is added to its configuration file. */
export async function startNats({ config = "", jetstream = true } = {}) {
  const dir = mkdtempSync(join(tmpdir(), "conclave-nats-"));
  const storeDir = join(dir, "store");
  const port = await freePort();
  const file = join(dir, "nats.conf");
  let running = null;

  const server = {
    port,
    name: `nats-${port}`,
    url: `nats://127.0.0.1:${port}`,
    storeDir,
    async start(extra = config) {
      const store = jetstream ? `jetstream { store_dir: ${JSON.stringify(storeDir)} }` : "";
      writeFileSync(file, `listen: "127.0.0.1:${port}"\nserver_name: ${server.name}\n${store}\n${extra}`);
      const child = spawn(command, ["-c", file], { stdio: ["ignore", "ignore", "pipe"] });
      running = { child, exited: once(child, "close") };
      let log = "";
      await new Promise((resolve, reject) => {
        child.stderr.on("data", (text) => {
          log = `${log}${text}`.slice(-10_000);
          if (log.includes("Server is ready")) resolve();
        });
        running.exited.then(() => reject(new Error(`nats-server did not start:\n${log}`)), reject);
      });
    },
    async stop(signal = "SIGKILL") {
      running?.child.kill(signal);
      await running?.exited;
    },
  };
  onTestFinished(async () => {
    await server.stop();
    rmSync(dir, { recursive: true, force: true });
  });
  await server.start();
  return server;
}

/** Three servers in one cluster. They may still be voting when this resolves. */
export async function startNatsCluster() {
  const ports = [await freePort(), await freePort(), await freePort()];
  const routes = JSON.stringify(ports.map((port) => `nats://127.0.0.1:${port}`));
  const servers = await Promise.all(
    ports.map((port) =>
      startNats({ config: `cluster { name: test, listen: "127.0.0.1:${port}", routes: ${routes} }` }),
    ),
  );
  const url = servers.map((server) => server.url).join(",");
  return {
    servers,
    url,
    async leader(stream = "CONCLAVE") {
      const { streams } = await natsAdmin(url);
      // During an election the question fails, or its answer names nobody.
      const ask = () =>
        streams.info(stream).then(
          ({ cluster }) => cluster.leader,
          () => undefined,
        );
      const leader = await vi.waitUntil(ask, 100_000);
      return servers.find(({ name }) => name === leader);
    },
  };
}

/** The operator's view, through the official client. Its `nats` is the plain connection. */
export async function natsAdmin(url, options = {}) {
  const nats = await connect({ servers: url.split(","), reconnectTimeWait: 50, maxReconnectAttempts: -1, ...options });
  onTestFinished(() => nats.close());
  const { streams, consumers } = await jetstreamManager(nats, { checkAPI: false, timeout: 60_000 });
  return { nats, streams, consumers };
}

// /healthz and /metrics. They hold totals only: no principal, address or topic.
import { createServer } from "node:http";
import { Counter, Gauge, Registry } from "prom-client";
import type { Context } from "./context.js";
import { listen } from "./listener.js";

const MAX_CONNECTIONS = 256;

function registryOf({ stats, backend }: Context, serving: () => boolean): Registry {
  const registry = new Registry();
  const registers = [registry];
  const gauge = (name: string, help: string, read: () => number): void => {
    const metric: Gauge = new Gauge({ name, help, registers, collect: () => metric.set(read()) });
  };
  const counter = (name: string, help: string, read: () => number): void => {
    const collect = (): void => {
      metric.reset();
      metric.inc(read());
    };
    const metric: Counter = new Counter({ name, help, registers, collect });
  };
  gauge("conclave_relay_healthy", "1 while the relay is serving.", () => Number(serving()));
  gauge("conclave_relay_connections", "Open links.", () => stats.connections);
  gauge("conclave_relay_subscriptions", "Followed topics, over all links.", () => stats.subscriptions);
  if (backend.storedBytes() !== undefined) {
    gauge("conclave_relay_stored_bytes", "What counts against the size cap.", () => backend.storedBytes() ?? 0);
  }
  counter("conclave_relay_appended_records_total", "Records stored.", () => stats.appendedRecords);
  counter("conclave_relay_appended_bytes_total", "Bytes of records stored.", () => stats.appendedBytes);
  counter("conclave_relay_delivered_records_total", "Records delivered.", () => stats.deliveredRecords);
  counter("conclave_relay_delivered_bytes_total", "Bytes of records sent to readers.", () => stats.deliveredBytes);
  gauge("process_resident_memory_bytes", "Resident memory.", () => process.memoryUsage.rss());
  counter("process_cpu_seconds_total", "User and system time.", () => {
    const { user, system } = process.cpuUsage();
    return (user + system) / 1e6;
  });
  new Counter({
    name: "conclave_relay_refusals_total",
    help: "Refused links and requests, by error code.",
    labelNames: ["code"],
    registers,
    collect() {
      this.reset();
      for (const [code, count] of stats.refusals) this.inc({ code }, count);
    },
  });
  return registry;
}

export async function startMonitor(
  { host, port }: { host: string; port: number },
  context: Context,
  serving: () => boolean,
): Promise<{ port: number; close(): Promise<void> }> {
  const registry = registryOf(context, serving);

  async function answer(method: string | undefined, path: string | undefined): Promise<[status: number, body: string]> {
    if (path !== "/healthz" && path !== "/metrics") return [404, "Try /healthz or /metrics.\n"];
    if (method !== "GET" && method !== "HEAD") return [405, "Use GET.\n"];
    if (path === "/metrics") return [200, await registry.metrics()];
    return serving() ? [200, "ok\n"] : [503, "not serving\n"];
  }

  const server = createServer({ requestTimeout: 10_000, headersTimeout: 10_000 }, ({ method, url }, response) => {
    answer(method, url?.split("?")[0]).then(
      ([status, body]) => response.writeHead(status, { "content-type": registry.contentType }).end(body),
      () => response.writeHead(500).end(),
    );
  });
  server.maxConnections = MAX_CONNECTIONS;
  return {
    port: await listen(server, host, port),
    close: () =>
      new Promise((resolve) => {
        server.close(() => resolve());
        server.closeAllConnections();
      }),
  };
}

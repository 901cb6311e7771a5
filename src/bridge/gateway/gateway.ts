// Each protocol's SDK is loaded only by a gateway that speaks it.
import { type Service, service } from "../../adapter/service.js";
import { TUNNEL_URL } from "../../adapter/web.js";
import { ignore, scoped } from "../../core/async.js";
import type { CallOptions } from "../../core/conversation.js";
import { ConclaveError } from "../../core/errors.js";
import type { Agent, Listener } from "../../index.js";
import type { Backend } from "./call.js";
import { OpenCalls } from "./open-calls.js";

/** `acp` is the Agent Communication Protocol. */
export type CallProtocol = "a2a" | "acp" | "mcp";

/** What `gateway` joins. The two sides must speak different protocols. */
export interface GatewayOptions extends CallOptions {
  /** Where callers come from, and what they speak. */
  from: { protocol: CallProtocol; listener: Listener };
  /**
   * What they reach: a service that `agent` dials by name or token (`service` is for a name, default "default"), or an
   * HTTP server at a `url` without credentials.
   */
  to:
    | { protocol: CallProtocol; agent: Agent; target: string; service?: string }
    | { protocol: CallProtocol; url: string };
  /** For reaching the target and listing what it offers. Default 60000. */
  timeoutMs?: number;
}

/** A running gateway. */
export interface Gateway extends Service {
  /** The target's tools, skills or agents, as it listed them when the gateway started. */
  readonly skills: string[];
  /** Cancels the open calls, and closes the listener and the connections to the target. */
  close(): Promise<void>;
}

type Target = GatewayOptions["to"];

const FRONT_ENDS = {
  a2a: () => import("./from-a2a.js"),
  acp: () => import("./from-acp.js"),
  mcp: () => import("./from-mcp.js"),
};

async function openMcp(to: Target, signal: AbortSignal): Promise<Backend> {
  const { mcpBackend } = await import("./to-mcp.js");
  if ("url" in to) {
    const { HttpTransport } = await import("./mcp-http.js");
    return mcpBackend(async () => new HttpTransport(to.url), signal);
  }
  const { mcpTransport } = await import("../../mcp/index.js");
  const { agent, target, service } = to;
  return mcpBackend(async (signal) => mcpTransport(await agent.dial(target, { service, signal })), signal);
}

async function openBackend(to: Target, signal: AbortSignal): Promise<Backend> {
  if (to.protocol === "mcp") return openMcp(to, signal);
  const open =
    to.protocol === "a2a" ? (await import("./to-a2a.js")).a2aBackend : (await import("./to-acp.js")).acpBackend;
  if ("url" in to) return open({ fetch, url: to.url }, signal);
  const { tunnelFetch } = await import("../../http/index.js");
  const tunnel = tunnelFetch(to.agent, to.target, { service: to.service });
  try {
    const backend = await open({ fetch: tunnel, url: TUNNEL_URL }, signal);
    return { ...backend, close: () => backend.close().finally(() => tunnel.close()) };
  } catch (error) {
    await tunnel.close();
    throw error;
  }
}

function flawOf({ from, to, timeoutMs = 0 }: GatewayOptions): string | undefined {
  if (!(timeoutMs >= 0)) return "timeoutMs must be 0 or more";
  if (![from?.protocol, to?.protocol].every((protocol) => Object.hasOwn(FRONT_ENDS, protocol))) {
    return 'each side\'s protocol must be "a2a", "acp" or "mcp"';
  }
  if (from.protocol === to.protocol) return "its sides must speak different protocols";
  if (typeof from.listener?.invite !== "function") return "from.listener must come from await agent.listen()";
  if (!("url" in to)) return to.agent && to.target ? undefined : '"to" needs an agent and a target, or a url';
  if ("agent" in to) return '"to" takes an agent and a target, or a url, but not both';
  if (!/^https?:/i.test(to.url) || !URL.canParse(to.url)) return "to.url must be an http or https address";
  // `fetch` refuses such a URL, with an error that quotes it.
  const { username, password } = new URL(to.url);
  return username || password ? "to.url cannot hold a user or a password" : undefined;
}

/**
 * Lets callers of one protocol use an agent or server of another. Progress, cancellation, errors and requests for more
 * input pass both ways. Resolves once the target has said what it offers. Rejects with `invalid_argument`,
 * `not_found` (no A2A card), `unsupported_version`, `unavailable`, `timeout`, or as `agent.dial` does; the listener
 * then stays open.
 */
export async function gateway(options: GatewayOptions): Promise<Gateway> {
  const flaw = flawOf(options ?? {});
  if (flaw) throw new ConclaveError("invalid_argument", `The gateway cannot start: ${flaw}.`);
  const { from, to, timeoutMs = 60_000 } = options;
  const { serve } = await FRONT_ENDS[from.protocol]();
  const backend = await scoped({ signals: [options.signal], timeoutMs }, async (signal) => {
    const opened = await openBackend(to, signal);
    if (signal.aborted) await opened.close().catch(ignore);
    return opened;
  });
  const calls = new OpenCalls(backend);
  const front = serve(from.listener, backend, calls);
  const close = async (): Promise<void> => {
    calls.endAll();
    await front.close();
    calls.endAll();
    await backend.close();
  };
  return { ...service(close), skills: backend.skills.map(({ id }) => id) };
}

// Messages pass as they are, with no SDK client or server in between, so that capabilities, `_meta` and unknown
// methods survive.

import { serveCallers } from "../../adapter/mcp/callers.js";
import { ConversationLink } from "../../adapter/mcp/conversation-link.js";
import type { OpenLink } from "../../adapter/mcp/link.js";
import type { Service } from "../../adapter/service.js";
import type { ConclaveError, Listener, Member, Session } from "../../index.js";
import { ChildLink, type ChildOptions } from "./child.js";
import { HttpUpstream, type HttpUpstreamOptions } from "./http-upstream.js";
import { splice } from "./splice.js";
import { type ToolRules, withToolRules } from "./tool-filter.js";

export type Upstream = ChildOptions | HttpUpstreamOptions;

interface ExposeOptions {
  upstream(peer: Member): Upstream;
  tools: ToolRules;
  maxCallers: number;
  /** 0 keeps an idle caller's server for as long as its session lives. */
  idleMs: number;
  onWarning(warning: ConclaveError): void;
  onCaller(peer: Member, ended?: string): void;
}

/** Gives each caller its own child process, or its own session with an HTTP server. */
export function exposeServer(listener: Listener, options: ExposeOptions): Service {
  const serve = async (session: Session): Promise<void> => {
    const upstream = options.upstream(session.peer);
    const openServer: OpenLink = (events) =>
      "url" in upstream ? new HttpUpstream(upstream, events) : new ChildLink(upstream, events);
    const openCaller: OpenLink = (events) => new ConversationLink(session, events);
    options.onCaller(session.peer);
    const limits = { idleMs: options.idleMs, warning: options.onWarning };
    options.onCaller(session.peer, await splice(openCaller, withToolRules(openServer, options.tools), limits));
  };
  return serveCallers(listener, serve, options);
}

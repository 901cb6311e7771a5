import { at, errorFrame, type Frame, frameOf, INVALID_PARAMS, isObject, requestId } from "../../adapter/mcp/frame.js";
import type { OpenLink } from "../../adapter/mcp/link.js";
import { matchesPart } from "../../core/patterns.js";
import { quoted } from "../../core/text.js";

export interface ToolRules {
  /** If there are any, a tool must match one. `*` stands for any run of characters. */
  allow: string[];
  /** Wins over `allow`. */
  deny: string[];
}

/** The specification's advice on names. Others may be trimmed or normalised into a denied one by the server. */
const PLAIN_NAME = /^[\x21-\x7e]{1,256}$/;

function permits({ allow, deny }: ToolRules, name: unknown): boolean {
  if (typeof name !== "string" || !(PLAIN_NAME.test(name) || allow.includes(name))) return false;
  if (deny.some((pattern) => matchesPart(pattern.toLowerCase(), name.toLowerCase()))) return false;
  return allow.length === 0 || allow.some((pattern) => matchesPart(pattern, name));
}

function permitsCall(rules: ToolRules, params: unknown): boolean {
  // Some JSON decoders match keys in any case, and would read "Name" where we read "name".
  const names = isObject(params) ? Object.keys(params).filter((key) => key.toLowerCase() === "name") : [];
  return names.length === 1 && permits(rules, at(params, "name"));
}

/** Hides tools from a server's lists, and answers calls to them as if they did not exist. */
export function withToolRules(openServer: OpenLink, rules: ToolRules): OpenLink {
  if (rules.allow.length + rules.deny.length === 0) return openServer;

  // Any result that lists tools is narrowed. Going by the request's id would let a caller slip past by reusing one.
  const narrowed = (frame: Frame): Frame => {
    const { result } = frame.message;
    if (!isObject(result) || !Array.isArray(result.tools)) return frame;
    const tools = result.tools.filter((tool) => permits(rules, at(tool, "name")));
    return frameOf({ ...frame.message, result: { ...result, tools } }, frame.related);
  };

  return (events) => {
    const server = openServer({ ...events, frame: (frame) => events.frame(narrowed(frame)) });
    return {
      close: (reason) => server.close(reason),
      async send(frame: Frame): Promise<void> {
        const { jsonrpc, id, method, params, result, error } = frame.message;
        const isCall = method !== undefined && /^\W*tools\/call\W*$/i.test(method);
        if (isCall && !permitsCall(rules, params)) {
          const asked = requestId(frame);
          const name = at(params, "name");
          const refusal = `Unknown tool: ${quoted(typeof name === "string" ? name : "")}`;
          if (asked !== undefined) await events.frame(errorFrame(asked, INVALID_PARAMS, refusal));
          return;
        }
        // The server gets what was judged: no repeated keys, and none that JSON-RPC does not have.
        await server.send(frameOf({ jsonrpc, id, method, params, result, ...(error && { error }) }, frame.related));
      },
    };
  };
}

import { randomUUID } from "node:crypto";
import { Server } from "@modelcontextprotocol/sdk/server/index.js";
import type { RequestHandlerExtra } from "@modelcontextprotocol/sdk/shared/protocol.js";
import {
  type CallToolRequest,
  CallToolRequestSchema,
  type CallToolResult,
  ErrorCode,
  ListToolsRequestSchema,
  McpError,
  type ServerNotification,
  type ServerRequest,
  type Tool,
} from "@modelcontextprotocol/sdk/types.js";
import { z } from "zod";
import type { Service } from "../../adapter/service.js";
import { base64, isObject, parseAs } from "../../adapter/shapes.js";
import { ownerOf } from "../../adapter/web.js";
import { ignore, onAbort } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import type { Listener, Member } from "../../index.js";
import { serveMcp } from "../../mcp/index.js";
import { writeMcpBlock } from "../codecs/mcp.js";
import { fileOf, type Part } from "../model.js";
import { type Backend, byPlainName, reasonOf, type Skill, summaryOf } from "./call.js";
import { MAX_WAIT_MS, type OpenCall, type OpenCalls } from "./open-calls.js";

type Extra = RequestHandlerExtra<ServerRequest, ServerNotification>;

const labels = { name: z.string().optional(), mediaType: z.string().optional() };
const toolArguments = z.strictObject({
  message: z.string().optional().describe("What to tell the agent."),
  data: z.looseObject({}).optional().describe("Structured input."),
  files: z
    .array(z.union([z.object({ ...labels, base64 }), z.object({ ...labels, url: z.string() })]))
    .optional()
    .describe("Files, each as base64 or a URL."),
  conversation: z.string().optional().describe("Calls with the same value share a conversation."),
  resume: z.string().optional().describe("To answer the agent's question, the value that came with it."),
});
const inputSchema = z.toJSONSchema(toolArguments, { io: "input" }) as Tool["inputSchema"];

function partsOf({ message, data, files = [] }: z.infer<typeof toolArguments>): Part[] {
  const parts: Part[] = [];
  if (message !== undefined) parts.push({ kind: "text", text: message });
  if (data !== undefined) parts.push({ kind: "data", data });
  for (const { name, mediaType, ...file } of files) {
    parts.push({ ...("url" in file ? { kind: "link", url: file.url } : fileOf(file.base64)), name, mediaType });
  }
  if (parts.length > 0) return parts;
  throw new ConclaveError("invalid_argument", "Give at least one of message, data and files.");
}

/** Streamed pieces of one text are one block. */
function joined(parts: Part[]): Part[] {
  const result: Part[] = [];
  for (const part of parts) {
    const last = result.at(-1);
    const continues = last?.kind === "text" && part.kind === "text" && last.name === part.name;
    if (continues) result[result.length - 1] = { ...last, text: last.text + part.text };
    else result.push(part);
  }
  return result;
}

function resultOf(parts: Part[]): CallToolResult {
  const data = parts.findLast((part) => part.kind === "data" && isObject(part.data));
  const structured = data?.kind === "data" ? { structuredContent: data.data } : {};
  return { content: parts.map(writeMcpBlock), ...structured } as CallToolResult;
}

/** One `tools/call`: it follows a call to its end, or to a question that this client cannot be asked. */
class ToolCall {
  readonly #server: Server;
  readonly #extra: Extra;
  readonly #output = new Map<string, Part[]>();
  #steps = 0;

  constructor(server: Server, extra: Extra) {
    this.#server = server;
    this.#extra = extra;
  }

  async follow(call: OpenCall, id: string, firstAnswer?: Part[]): Promise<CallToolResult> {
    const unsubscribe = onAbort(this.#extra.signal, call.end);
    try {
      for (let event = await call.next(firstAnswer); event; ) {
        let answer: Part[] | undefined;
        if (event.type === "progress") await this.#progress(event.text);
        else if (event.type === "output") await this.#collect(event.id, event.parts, event.append);
        else if (this.#server.getClientCapabilities()?.elicitation?.form) answer = await this.#elicit(event.parts);
        else return this.#pause(event.parts, id);
        event = await call.next(answer);
      }
      return resultOf(this.#parts());
    } catch (error) {
      call.end();
      return { ...resultOf([...this.#parts(), { kind: "text", text: reasonOf(error) }]), isError: true };
    } finally {
      unsubscribe();
    }
  }

  #parts(): Part[] {
    return [...this.#output.values()].flatMap(joined);
  }

  async #collect(id: string, parts: Part[], append: boolean): Promise<void> {
    const kept = (append && this.#output.get(id)) || [];
    for (const part of parts) kept.push(part);
    this.#output.set(id, kept);
    await this.#progress(summaryOf(parts).slice(0, 4096));
  }

  async #progress(message: string): Promise<void> {
    const progressToken = this.#extra._meta?.progressToken;
    if (progressToken === undefined) return;
    const params = { progressToken, progress: ++this.#steps, message: message || undefined };
    await this.#extra.sendNotification({ method: "notifications/progress", params }).catch(ignore);
  }

  async #elicit(question: Part[]): Promise<Part[]> {
    const { requestId: relatedRequestId, signal } = this.#extra;
    const { action, content } = await this.#server.elicitInput(
      {
        message: summaryOf(question) || "The agent needs more input.",
        requestedSchema: { type: "object", properties: { answer: { type: "string" } }, required: ["answer"] },
      },
      { relatedRequestId, signal, timeout: MAX_WAIT_MS },
    );
    if (action === "accept") return [{ kind: "text", text: String(content?.answer ?? "") }];
    throw new ConclaveError("declined", "The agent's question was not answered, so its work was cancelled.");
  }

  #pause(question: Part[], resume: string): CallToolResult {
    const text = `The agent needs more input. Call this tool again with your answer, and "resume": "${resume}".`;
    const { content } = resultOf([...this.#parts(), ...question, { kind: "text", text }]);
    return { content, structuredContent: { status: "input-required", resume } };
  }
}

function serverFor(peer: Member, backend: Backend, skills: Map<string, Skill>, calls: OpenCalls): Server {
  const server = new Server({ name: backend.name, version: "1" }, { capabilities: { tools: {} } });
  const owner = ownerOf(peer);
  const ownConversation = randomUUID();

  async function callTool({ params }: CallToolRequest, extra: Extra): Promise<CallToolResult> {
    const skill = skills.get(params.name);
    if (!skill) throw new McpError(ErrorCode.InvalidParams, `There is no tool ${quoted(params.name)}.`);
    try {
      const given = parseAs(toolArguments, params.arguments ?? {}, "set of arguments");
      const { conversation: conversationId = ownConversation, resume } = given;
      const parts = partsOf(given);
      const toolCall = new ToolCall(server, extra);
      if (resume === undefined) {
        const id = randomUUID();
        return await toolCall.follow(calls.open(id, { skill, parts, owner, conversationId }), id);
      }
      const call = calls.get(resume);
      if (call?.owner === owner && call.waiting) return await toolCall.follow(call, resume, parts);
      throw new ConclaveError("not_found", 'No question waits under that value. Start again without "resume".');
    } catch (error) {
      return { content: [{ type: "text", text: reasonOf(error) }], isError: true };
    }
  }

  server.setRequestHandler(ListToolsRequestSchema, () => ({
    tools: [...skills].map(([name, { description }]) => ({ name, description, inputSchema })),
  }));
  server.setRequestHandler(CallToolRequestSchema, callTool);
  return server;
}

/** Each skill is a tool. */
export function serve(listener: Listener, backend: Backend, calls: OpenCalls): Service {
  const skills = byPlainName(backend.skills);
  return serveMcp(listener, (peer) => serverFor(peer, backend, skills, calls));
}

import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import type { Transport } from "@modelcontextprotocol/sdk/shared/transport.js";
import {
  ElicitRequestSchema,
  type ElicitResult,
  ListToolsResultSchema,
  McpError,
  type Tool,
} from "@modelcontextprotocol/sdk/types.js";
import { isObject } from "../../adapter/shapes.js";
import {
  abortable,
  Condition,
  type Deferred,
  deferred,
  ignore,
  MAX_TIMER_MS,
  throwIfAborted,
} from "../../core/async.js";
import { asConclaveError, ConclaveError } from "../../core/errors.js";
import { readToolResult } from "../codecs/mcp.js";
import type { Part } from "../model.js";
import { argumentsOf } from "./arguments.js";
import { type Backend, type Call, type CallEvent, type CallRequest, reasonOf, summaryOf } from "./call.js";
import { McpPool } from "./mcp-pool.js";

const MAX_QUEUED_EVENTS = 1000;
const MAX_TOOL_PAGES = 100;

type Question = Extract<CallEvent, { type: "question" }>;

/** Asks until the answer has the form that the server wants. */
async function* answerTo(question: Question): AsyncGenerator<CallEvent, ElicitResult, Part[] | undefined> {
  for (let asked = question; ; ) {
    const answer = (yield asked) ?? [];
    try {
      return { action: "accept", content: argumentsOf(answer, question.schema) as ElicitResult["content"] };
    } catch (error) {
      asked = { ...question, parts: [{ kind: "text", text: reasonOf(error) }, ...question.parts] };
    }
  }
}

async function* callTool(client: Client, { skill, parts, signal }: CallRequest): Call {
  const queue: Array<{ event: CallEvent; reply?: Deferred<ElicitResult> }> = [];
  const changed = new Condition();
  const push = (entry: (typeof queue)[number]): boolean => {
    const fits = queue.length < MAX_QUEUED_EVENTS;
    if (fits) queue.push(entry);
    changed.notify();
    return fits;
  };
  client.setRequestHandler(ElicitRequestSchema, async ({ params }): Promise<ElicitResult> => {
    const schema = "requestedSchema" in params ? params.requestedSchema : undefined;
    const reply = deferred<ElicitResult>();
    const queued = push({
      event: { type: "question", parts: [{ kind: "text", text: params.message }], schema },
      reply,
    });
    return queued ? abortable(reply.promise, signal).catch(() => ({ action: "cancel" })) : { action: "cancel" };
  });

  const call = { name: skill.id, arguments: argumentsOf(parts, skill.inputSchema) };
  const settled = new AbortController();
  // The SDK sends a cancellation whenever its signal fires, even long after the answer.
  const stop = (): void => settled.abort();
  signal.addEventListener("abort", stop);
  let running = true;
  const result = client
    .callTool(call, undefined, {
      signal: settled.signal,
      timeout: MAX_TIMER_MS,
      onprogress: ({ message = "", progress, total }) =>
        push({ event: { type: "progress", text: message, progress, total } }),
    })
    .finally(() => {
      signal.removeEventListener("abort", stop);
      running = false;
      changed.notify();
    });
  result.catch(ignore);

  while (running || queue.length > 0) {
    const next = queue.shift();
    if (!next) await changed.wait(signal);
    else if (next.event.type === "question") next.reply?.resolve(yield* answerTo(next.event));
    else yield next.event;
  }
  const { parts: output, isError } = readToolResult({ content: [], ...(await result) });
  if (isError) throw new ConclaveError("unavailable", summaryOf(output) || "The tool failed.");
  if (output.length > 0) yield { type: "output", id: "result", parts: output, append: false };
}

/** An HTTP server that has forgotten a session turns its requests away unrun: with 404, though many say 400. */
function hasLostSession(error: unknown): boolean {
  return !(error instanceof McpError) && isObject(error) && (error.code === 404 || error.code === 400);
}

async function listTools(client: Client): Promise<Tool[]> {
  const tools: Tool[] = [];
  let cursor: string | undefined;
  for (let page = 0; page < MAX_TOOL_PAGES && (page === 0 || cursor); page++) {
    // `listTools` compiles every output schema: it throws for a bad one, and prints a warning for an unknown format.
    const listed = await client.request({ method: "tools/list", params: { cursor } }, ListToolsResultSchema);
    tools.push(...listed.tools);
    cursor = listed.nextCursor;
  }
  // Such a tool cannot be called the plain way.
  return tools.filter((tool) => tool.execution?.taskSupport !== "required");
}

export async function mcpBackend(
  open: (signal?: AbortSignal) => Promise<Transport>,
  signal?: AbortSignal,
): Promise<Backend> {
  const pool = new McpPool(async (signal) => {
    const client = new Client({ name: "conclave-gateway", version: "1" }, { capabilities: { elicitation: {} } });
    try {
      await abortable(client.connect(await open(signal)), signal);
      return client;
    } catch (error) {
      await client.close().catch(ignore);
      throw asConclaveError(error, "unavailable", "The MCP server could not be reached. Check that it runs.");
    }
  });
  const { client: first } = await pool.take("", signal);
  const tools = await abortable(listTools(first), signal)
    .catch((error) => {
      throw asConclaveError(error, "unavailable", "The MCP server did not list its tools.");
    })
    .finally(() => pool.discard(first));
  const { name = "MCP server", title = name } = first.getServerVersion() ?? {};
  return {
    name: title,
    description: `The tools of the MCP server ${name}.`,
    skills: tools.map(({ name, description = name, inputSchema }) => ({ id: name, description, inputSchema })),
    async *call(request) {
      for (;;) {
        const { client, reused } = await pool.take(request.owner, request.signal);
        try {
          throwIfAborted(request.signal);
          return yield* callTool(client, request);
        } catch (error) {
          if (!hasLostSession(error)) throw error;
          await pool.discard(client);
          if (!reused) throw error;
        } finally {
          client.setRequestHandler(ElicitRequestSchema, () => ({ action: "cancel" }));
          pool.give(client, request.owner);
        }
      }
    },
    close: () => pool.close(),
  };
}

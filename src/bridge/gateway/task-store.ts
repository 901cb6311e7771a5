import { serialize } from "node:v8";
import { type ListTasksRequest, type ListTasksResponse, type Task, TaskState } from "@a2a-js/sdk";
import { InMemoryTaskStore, resolveUserScope, type ServerCallContext, type TaskStore } from "@a2a-js/sdk/server";

const MAX_FINISHED_TASKS = 1000;
const MAX_FINISHED_BYTES = 256 * 1024 * 1024;
const FINISHED = [TaskState.TASK_STATE_COMPLETED, TaskState.TASK_STATE_FAILED, TaskState.TASK_STATE_CANCELED];

/** The SDK loads and saves a task for each event. It changes the task and its artifacts, but never a part or a message. */
function copyOf(task: Task): Task {
  return { ...task, artifacts: task.artifacts?.map((artifact) => ({ ...artifact })) };
}

/** Unlike the SDK's store in memory, this one forgets the oldest finished tasks. */
export class BoundedTaskStore implements TaskStore {
  readonly #tasks = new Map<string, { owner: string; task: Task }>();
  /** The size of each finished task, oldest first. */
  readonly #finished = new Map<string, number>();
  #bytes = 0;

  async load(id: string, context: ServerCallContext): Promise<Task | undefined> {
    const entry = this.#tasks.get(id);
    return entry?.owner === resolveUserScope(context) ? copyOf(entry.task) : undefined;
  }

  async save(task: Task, context: ServerCallContext): Promise<void> {
    this.#tasks.set(task.id, { owner: resolveUserScope(context), task: copyOf(task) });
    if (this.#finished.has(task.id) || !FINISHED.some((state) => state === task.status?.state)) return;
    for (const [id, bytes] of this.#finished) {
      if (this.#finished.size < MAX_FINISHED_TASKS && this.#bytes < MAX_FINISHED_BYTES) break;
      this.#finished.delete(id);
      this.#tasks.delete(id);
      this.#bytes -= bytes;
    }
    const bytes = serialize(task).length;
    this.#finished.set(task.id, bytes);
    this.#bytes += bytes;
  }

  /** The SDK's store does the filtering and paging. */
  async list(request: ListTasksRequest, context: ServerCallContext): Promise<ListTasksResponse> {
    const own = new InMemoryTaskStore();
    for (const { owner, task } of this.#tasks.values()) {
      if (owner === resolveUserScope(context)) await own.save(task, context);
    }
    return own.list(request, context);
  }
}

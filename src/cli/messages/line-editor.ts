// A prompt at the bottom of the terminal, with output above it. Without a terminal it reads and writes plain lines.
import { clearScreenDown, createInterface, cursorTo, type Interface, moveCursor } from "node:readline";
import { addAbortSignal } from "node:stream";
import { ignore, onAbort } from "../../core/async.js";
import { stop } from "../lifetime.js";
import { wantsJson, written } from "../output.js";
import { textLines } from "./input.js";

export class LineEditor {
  readonly interactive = process.stdin.isTTY && process.stdout.isTTY && process.env.TERM !== "dumb" && !wantsJson();
  #editor: Interface | undefined;
  #prompt = "> ";

  /** The lines that are entered, until the input ends or the signal fires. */
  async *lines(signal: AbortSignal): AsyncGenerator<string> {
    if (!this.interactive) {
      try {
        for await (const lines of textLines(addAbortSignal(signal, process.stdin))) yield* lines;
      } catch (error) {
        if (!signal.aborted) throw error;
      }
      return;
    }
    const editor = createInterface({
      input: process.stdin,
      output: process.stdout,
      prompt: this.#prompt,
      historySize: 200,
    });
    this.#editor = editor;
    // Node 20 turns this off while text is pasted, and then puts the text at the line's end instead of at the cursor.
    Object.defineProperty(editor, "isCompletionEnabled", { get: () => true, set: ignore });
    editor.on("SIGINT", () => stop(130)).on("SIGCONT", () => editor.prompt(true));
    editor.on("line", () => editor.prompt(true));
    editor.once("close", () => {
      this.#erase(editor);
      this.#editor = undefined;
    });
    const lines = editor[Symbol.asyncIterator]();
    const unsubscribe = onAbort(signal, () => editor.close());
    try {
      this.#editor?.prompt();
      if (!signal.aborted) for await (const line of lines) if (line.trim() !== "") yield line;
    } finally {
      unsubscribe();
      this.#editor?.close();
    }
  }

  setPrompt(prompt: string): void {
    this.#prompt = prompt;
    this.#editor?.setPrompt(prompt);
    this.#editor?.prompt(true);
  }

  /** Writes whole lines above the prompt. What is being typed, and the cursor's place in it, stay as they are. */
  write(text: string): Promise<boolean> {
    const editor = this.#editor;
    if (!editor) return written(text);
    const rows = this.#erase(editor);
    // Readline redraws from as many rows up as the cursor was below the prompt's first.
    const done = written(text + "\n".repeat(rows));
    editor.prompt(true);
    return done;
  }

  /** Clears the prompt and the typed text, and gives the row that the cursor was in. */
  #erase(editor: Interface): number {
    const { rows } = editor.getCursorPos();
    moveCursor(process.stdout, 0, -rows);
    cursorTo(process.stdout, 0);
    clearScreenDown(process.stdout);
    return rows;
  }
}

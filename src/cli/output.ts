// Data goes to stdout and everything else to stderr. Text that is meant for a person is made harmless here.
import type { Command } from "commander";
import { printable } from "../core/text.js";

let json = false;

/** Adds `--json`. A command that has the option gets JSON from `print`, and for its errors. */
export function addJsonOption(command: Command): Command {
  return command.option("--json", "print JSON, one object a line");
}

/** Ends the command's `--help` with examples, one command line each. */
export function addExamples(command: Command, ...lines: string[]): Command {
  const heading = lines.length > 1 ? "Examples" : "Example";
  return command.addHelpText("after", `\n${heading}:\n${lines.map((line) => `  ${line}`).join("\n")}`);
}

export function useJson(on: boolean): void {
  json = on;
}

export function wantsJson(): boolean {
  return json;
}

/** Text with its line breaks and tabs kept, and every other control or bidirectional character spelled out. */
export function harmless(text: string): string {
  return text.replace(/[^\n\t]+/g, printable);
}

/** One line of JSON. Characters that JSON allows but a terminal obeys are escaped too. */
export function jsonLine(data: unknown): string {
  return `${printable(JSON.stringify(data))}\n`;
}

/** Prints a result on stdout: `data` with `--json`, else `text` if there is any. */
export function print(data: object, text?: string): void {
  if (json) process.stdout.write(jsonLine(data));
  else if (text !== undefined) process.stdout.write(`${harmless(text)}\n`);
}

/** Writes to stdout as it stands. Resolves with whether the system took the text, which a closed pipe does not. */
export function written(text: string): Promise<boolean> {
  return new Promise((resolve) => process.stdout.write(text, (error) => resolve(!error)));
}

/** Tells the user something on stderr. */
export function note(text: string): void {
  process.stderr.write(json ? jsonLine({ note: text }) : `${harmless(text)}\n`);
}

export function warn(text: string): void {
  const label = paint("yellow", "warning:", process.stderr);
  process.stderr.write(json ? jsonLine({ warning: text }) : `${label} ${harmless(text)}\n`);
}

const STYLES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33, blue: 34, magenta: 35, cyan: 36 } as const;
export type Style = keyof typeof STYLES;

/** Colours text for a terminal, unless `NO_COLOR` is set. The text must be harmless already. */
export function paint(style: Style, text: string, stream: NodeJS.WriteStream = process.stdout): string {
  const plain = !stream.isTTY || process.env.NO_COLOR || process.env.TERM === "dumb";
  return plain ? text : `\x1b[${STYLES[style]}m${text}\x1b[0m`;
}

/** Rows as aligned columns. */
export function table(rows: string[][]): string {
  const widths: number[] = [];
  for (const row of rows) {
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, cell.length);
  }
  const line = (row: string[]): string => row.map((cell, column) => cell.padEnd(widths[column] ?? 0)).join("  ");
  return rows.map((row) => line(row).trimEnd()).join("\n");
}

const PATIENCE_MS = 3000;

/** Says what `work` is waiting for, if it takes more than a few seconds. */
export async function noteIfSlow<T>(text: string, work: Promise<T>, say: (text: string) => void = note): Promise<T> {
  const timer = setTimeout(say, PATIENCE_MS, text);
  try {
    return await work;
  } finally {
    clearTimeout(timer);
  }
}

/** Reports a deed: `data` on stdout with `--json`, else a sentence on stderr. */
export function report(data: object, sentence: string): void {
  if (json) print(data);
  else note(sentence);
}

import type { ConclaveError } from "../../index.js";
import { atExit, stopSignal, untilStopped } from "../lifetime.js";
import { print, warn } from "../output.js";
import { type CallingOptions, startCalling } from "../service/calling.js";
import { serveOverHttp } from "./http-front.js";
import type { Dial } from "./remote.js";
import { serveOverStdio } from "./stdio-front.js";

export async function connect(
  argument: string | undefined,
  options: CallingOptions & { http?: number },
): Promise<void> {
  const { agent, target, dialOptions } = await startCalling(argument, options, "conclave mcp serve");
  const dial: Dial = (signal) => agent.dial(target, { ...dialOptions, signal });
  const warning = ({ message }: ConclaveError): void => warn(message);

  if (options.http === undefined) {
    return serveOverStdio(dial, { input: process.stdin, output: process.stdout, signal: stopSignal(), warning });
  }
  const { url, close } = await serveOverHttp(dial, { port: options.http, warning });
  atExit(close);
  print({ url }, url);
  await untilStopped();
}

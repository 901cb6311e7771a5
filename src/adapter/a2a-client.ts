import { A2A_VERSION_HEADER, AGENT_CARD_PATH, AgentCard } from "@a2a-js/sdk";
import {
  type Client,
  type ClientConfig,
  ClientFactory,
  JsonRpcTransportFactory,
  RestTransportFactory,
} from "@a2a-js/sdk/client";
import { isLegacyAgentCard, parseLegacyAgentCard } from "@a2a-js/sdk/compat/v0_3/client";
import type { CallOptions } from "../core/conversation.js";
import { asConclaveError, ConclaveError } from "../core/errors.js";
import { readJson } from "./web.js";

export interface A2aClientOptions extends CallOptions {
  /** Default: 1.0 if the agent's card offers it, else 0.3. */
  version?: "1.0" | "0.3";
  /** Passed to the SDK's client. */
  clientConfig?: ClientConfig;
}

async function fetchCard(fetchImpl: typeof fetch, baseUrl: string, signal?: AbortSignal): Promise<AgentCard> {
  const url = baseUrl.endsWith(".json") ? baseUrl : `${baseUrl.replace(/\/$/, "")}/${AGENT_CARD_PATH}`;
  const response = await fetchImpl(url, { headers: { [A2A_VERSION_HEADER]: "1.0" }, signal });
  if (!response.ok) {
    await response.body?.cancel();
    const text = `Asking for the A2A agent card gave status ${response.status}. Check that the target serves A2A.`;
    throw new ConclaveError(response.status === 404 ? "not_found" : "unavailable", text);
  }
  const json = await readJson(response);
  return isLegacyAgentCard(json) ? parseLegacyAgentCard(json) : AgentCard.fromJSON(json as object);
}

/** The official client, sending everything through `fetchImpl`. */
export async function a2aClient(fetchImpl: typeof fetch, baseUrl: string, options: A2aClientOptions): Promise<Client> {
  const { version, clientConfig, signal } = options;
  const card = await fetchCard(fetchImpl, baseUrl, signal).catch((error) => {
    throw asConclaveError(error, "unavailable", "The A2A agent card could not be read. Check that the agent runs.");
  });
  const supportedInterfaces = card.supportedInterfaces.filter((each) => each.protocolVersion.startsWith(version ?? ""));
  const settings = { fetchImpl, legacyCompat: { enabled: true } };
  const transports = [new JsonRpcTransportFactory(settings), new RestTransportFactory(settings)];
  // The card is parsed already, and parsing it twice would empty its security schemes.
  const cardResolver = { resolve: async (): Promise<AgentCard> => ({ ...card, supportedInterfaces }) };
  try {
    return await new ClientFactory({ transports, clientConfig, cardResolver }).createFromUrl(baseUrl);
  } catch (cause) {
    const text = `The agent's card offers neither JSON-RPC nor HTTP+JSON in A2A ${version ?? "1.0 or 0.3"}.`;
    throw new ConclaveError("unsupported_version", text, { cause });
  }
}

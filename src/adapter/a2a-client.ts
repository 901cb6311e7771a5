import { A2A_VERSION_HEADER, AGENT_CARD_PATH, AgentCard } from "@a2a-js/sdk";
import { type Client, ClientFactory, JsonRpcTransportFactory, RestTransportFactory } from "@a2a-js/sdk/client";
import { isLegacyAgentCard, parseLegacyAgentCard } from "@a2a-js/sdk/compat/v0_3/client";
import { asConclaveError, ConclaveError } from "../core/errors.js";
import { readJson } from "./web.js";

async function fetchCard(fetchImpl: typeof fetch, baseUrl: string, signal: AbortSignal): Promise<AgentCard> {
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

/** The official client, sending everything through `fetchImpl`, and the public card that it was made from. */
export async function a2aClient(
  fetchImpl: typeof fetch,
  baseUrl: string,
  { version, signal }: { version?: string; signal: AbortSignal },
): Promise<{ client: Client; card: AgentCard }> {
  const card = await fetchCard(fetchImpl, baseUrl, signal).catch((error) => {
    throw asConclaveError(error, "unavailable", "The A2A agent card could not be read. Check that the agent runs.");
  });
  const supportedInterfaces = card.supportedInterfaces.filter((each) => each.protocolVersion.startsWith(version ?? ""));
  const settings = { fetchImpl, legacyCompat: { enabled: true } };
  const transports = [new JsonRpcTransportFactory(settings), new RestTransportFactory(settings)];
  // The card is parsed already, and parsing it twice would empty its security schemes.
  const cardResolver = { resolve: async (): Promise<AgentCard> => ({ ...card, supportedInterfaces }) };
  try {
    return { client: await new ClientFactory({ transports, cardResolver }).createFromUrl(baseUrl), card };
  } catch (cause) {
    const text = `The agent's card offers neither JSON-RPC nor HTTP+JSON in A2A ${version ?? "1.0 or 0.3"}.`;
    throw new ConclaveError("unsupported_version", text, { cause });
  }
}

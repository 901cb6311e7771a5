import type { AgentCard, SendMessageRequest } from "@a2a-js/sdk";
import { PushNotificationNotSupportedError } from "@a2a-js/sdk/errors";
import type { A2ARequestHandler } from "@a2a-js/sdk/server";

function refuse(): never {
  throw new PushNotificationNotSupportedError(
    "Push notifications would leave the encrypted session. Subscribe instead.",
  );
}

function checked(request: SendMessageRequest): SendMessageRequest {
  return request.configuration?.taskPushNotificationConfig ? refuse() : request;
}

/** A signed card has to stay as it is. */
function unadvertised(card: AgentCard): AgentCard {
  if (!card.capabilities?.pushNotifications || card.signatures?.length > 0) return card;
  return { ...card, capabilities: { ...card.capabilities, pushNotifications: false } };
}

/** The same handler, which no caller can make post a task's content to a URL. */
export function withoutPush(handler: A2ARequestHandler): A2ARequestHandler {
  return {
    getAgentCard: async () => unadvertised(await handler.getAgentCard()),
    getAuthenticatedExtendedAgentCard: async (request, context) =>
      unadvertised(await handler.getAuthenticatedExtendedAgentCard(request, context)),
    sendMessage: (request, context) => handler.sendMessage(checked(request), context),
    sendMessageStream: (request, context) => handler.sendMessageStream(checked(request), context),
    getTask: (request, context) => handler.getTask(request, context),
    listTasks: (request, context) => handler.listTasks(request, context),
    cancelTask: (request, context) => handler.cancelTask(request, context),
    resubscribe: (request, context) => handler.resubscribe(request, context),
    createTaskPushNotificationConfig: refuse,
    getTaskPushNotificationConfig: refuse,
    listTaskPushNotificationConfigs: refuse,
    deleteTaskPushNotificationConfig: refuse,
  };
}

// A node-opcua client. `clients.py` describes its commands and reports.
// Its argument is JSON with the `client` and `subscription` options that differ from the library's defaults.

import { createInterface } from "node:readline";
import {
  AttributeIds,
  DataType,
  OPCUAClient,
  TimestampsToReturn,
  UserTokenType,
  constructEventFilter,
} from "node-opcua-client";

const options = JSON.parse(process.argv[2]);
let client;
let session;
let subscription;

function report(kind, value) {
  console.log(JSON.stringify({ [kind]: value }));
}

function check(status) {
  if (!status.isGood()) throw new Error(status.name);
}

function onResponse(response) {
  if (!response.responseHeader.serviceResult.isGood()) return;
  const service = response.schema.name.replace(/Response$/, "");
  report("served", service);
  if (service === "CreateSession") report("session_timeout", response.revisedSessionTimeout / 1000);
}

async function monitor(item, parameters, onChange) {
  const made = await subscription.monitor(item, parameters, TimestampsToReturn.Both);
  made.on("changed", onChange);
}

const commands = {
  async connect(url, userName, password) {
    client = OPCUAClient.create(options.client ?? {});
    client.on("receive_response", onResponse);
    client.on("connection_reestablished", () => report("connected", true));
    client.on("security_token_renewed", () => report("renewed", true));
    await client.connect(url);
    session = await client.createSession(userName ? { type: UserTokenType.UserName, userName, password } : undefined);
    report("connected", true);
  },

  async disconnect() {
    await session.close();
    await client.disconnect();
  },

  async browse(nodeId) {
    const { statusCode, references } = await session.browse(nodeId);
    check(statusCode);
    for (const each of references) report("child", each.nodeId.toString());
  },

  async read(nodeId) {
    const { statusCode, value } = await session.read({ nodeId });
    check(statusCode);
    report("read", value.value);
  },

  async write(nodeId, number) {
    const value = { dataType: DataType.Double, value: Number(number) };
    check(await session.write({ nodeId, attributeId: AttributeIds.Value, value: { value } }));
  },

  async call(objectId, methodId) {
    check((await session.call({ objectId, methodId })).statusCode);
  },

  async subscribe() {
    subscription = await session.createSubscription2({ publishingEnabled: true, ...options.subscription });
    subscription.on("keepalive", () => report("keep_alive", true));
    report("keep_alives_in_lifetime", subscription.lifetimeCount / subscription.maxKeepAliveCount);
  },

  async values(nodeId, queueSize = 1) {
    const item = { nodeId, attributeId: AttributeIds.Value };
    await monitor(item, { queueSize: Number(queueSize) }, ({ value }) => report("value", value.value));
  },

  async events(nodeId) {
    const item = { nodeId, attributeId: AttributeIds.EventNotifier };
    await monitor(item, { filter: constructEventFilter(["3:result"]) }, ([result]) => report("event", result.value));
  },
};

for await (const line of createInterface({ input: process.stdin })) {
  const [command, ...words] = line.split(" ");
  try {
    await commands[command](...words);
    report("status", "Good");
  } catch (error) {
    report("status", error.message);
  }
}
process.exit();

// An open62541 client with the library's default options. `clients.py` describes its commands and reports.

#include <open62541/client_config_default.h>
#include <open62541/client_highlevel.h>
#include <open62541/client_subscriptions.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static UA_Client *client;
static UA_UInt32 subscription;

static const char *next_word(void) {
    const char *word = strtok(NULL, " \n");
    return word ? word : "";
}

static UA_NodeId next_node(void) { return UA_NODEID(next_word()); }

static void report_number(const char *kind, const UA_Variant *value) {
    if (UA_Variant_hasScalarType(value, &UA_TYPES[UA_TYPES_DOUBLE]))
        printf("{\"%s\": %.17g}\n", kind, *(UA_Double *)value->data);
    else
        printf("{\"%s\": null}\n", kind);
}

static void on_value(UA_Client *_, UA_UInt32 id, void *context, UA_UInt32 item, void *item_context,
                     UA_DataValue *value) {
    report_number("value", &value->value);
}

static void on_event(UA_Client *_, UA_UInt32 id, void *context, UA_UInt32 item, void *item_context,
                     const UA_KeyValueMap fields) {
    for (size_t n = 0; n < fields.mapSize; n++)
        report_number("event", &fields.map[n].value);
}

static void on_state(UA_Client *_, UA_SecureChannelState channel, UA_SessionState session, UA_StatusCode status) {
    static bool was_active;
    bool is_active = channel == UA_SECURECHANNELSTATE_OPEN && session == UA_SESSIONSTATE_ACTIVATED;
    if (is_active && !was_active)
        printf("{\"connected\": true}\n");
    was_active = is_active;
}

static UA_StatusCode on_child(UA_NodeId child, UA_Boolean is_inverse, UA_NodeId reference, void *context) {
    if (!is_inverse) {
        UA_String name = UA_STRING_NULL;
        UA_NodeId_print(&child, &name);
        printf("{\"child\": \"%.*s\"}\n", (int)name.length, name.data);
        UA_String_clear(&name);
    }
    return UA_STATUSCODE_GOOD;
}

static UA_StatusCode read_value(UA_NodeId node) {
    UA_Variant value = {0};
    UA_StatusCode status = UA_Client_readValueAttribute(client, node, &value);
    report_number("read", &value);
    UA_Variant_clear(&value);
    return status;
}

static UA_StatusCode write_value(UA_NodeId node) {
    UA_Double number = atof(next_word());
    UA_Variant value;
    UA_Variant_setScalar(&value, &number, &UA_TYPES[UA_TYPES_DOUBLE]);
    return UA_Client_writeValueAttribute(client, node, &value);
}

static UA_StatusCode call(UA_NodeId object) { return UA_Client_call(client, object, next_node(), 0, NULL, NULL, NULL); }

static UA_StatusCode subscribe(void) {
    UA_CreateSubscriptionResponse made =
        UA_Client_Subscriptions_create(client, UA_CreateSubscriptionRequest_default(), NULL, NULL, NULL);
    subscription = made.subscriptionId;
    return made.responseHeader.serviceResult;
}

static UA_StatusCode monitor_values(UA_NodeId node) {
    UA_MonitoredItemCreateRequest item = UA_MonitoredItemCreateRequest_default(node);
    UA_MonitoredItemCreateResult made = UA_Client_MonitoredItems_createDataChange(
        client, subscription, UA_TIMESTAMPSTORETURN_BOTH, item, NULL, on_value, NULL);
    return made.statusCode;
}

static UA_StatusCode monitor_events(UA_NodeId node) {
    UA_QualifiedName field = UA_QUALIFIEDNAME(3, "result");
    UA_SimpleAttributeOperand select = {.typeDefinitionId = UA_NS0ID(BASEEVENTTYPE),
                                        .browsePathSize = 1,
                                        .browsePath = &field,
                                        .attributeId = UA_ATTRIBUTEID_VALUE};
    UA_EventFilter filter = {.selectClausesSize = 1, .selectClauses = &select};
    UA_MonitoredItemCreateRequest item = UA_MonitoredItemCreateRequest_default(node);
    item.itemToMonitor.attributeId = UA_ATTRIBUTEID_EVENTNOTIFIER;
    UA_ExtensionObject_setValue(&item.requestedParameters.filter, &filter, &UA_TYPES[UA_TYPES_EVENTFILTER]);
    UA_MonitoredItemCreateResult made = UA_Client_MonitoredItems_createEvent(
        client, subscription, UA_TIMESTAMPSTORETURN_BOTH, item, NULL, on_event, NULL);
    return made.statusCode;
}

static UA_StatusCode run(const char *command) {
    if (!strcmp(command, "connect"))
        return UA_Client_connect(client, next_word());
    if (!strcmp(command, "disconnect"))
        return UA_Client_disconnect(client);
    if (!strcmp(command, "browse"))
        return UA_Client_forEachChildNodeCall(client, next_node(), on_child, NULL);
    if (!strcmp(command, "read"))
        return read_value(next_node());
    if (!strcmp(command, "write"))
        return write_value(next_node());
    if (!strcmp(command, "call"))
        return call(next_node());
    if (!strcmp(command, "subscribe"))
        return subscribe();
    if (!strcmp(command, "values"))
        return monitor_values(next_node());
    if (!strcmp(command, "events"))
        return monitor_events(next_node());
    return UA_STATUSCODE_BADNOTSUPPORTED;
}

int main(void) {
    // With a buffer, `poll` would not see a command that has already been read into it.
    setvbuf(stdin, NULL, _IONBF, 0);
    setvbuf(stdout, NULL, _IOLBF, 0);
    client = UA_Client_new();
    UA_Client_getConfig(client)->stateCallback = on_state;
    struct pollfd input = {.fd = fileno(stdin), .events = POLLIN};
    char line[1024];
    for (;;) {
        UA_Client_run_iterate(client, 0);
        if (poll(&input, 1, 5) <= 0)
            continue;
        if (!fgets(line, sizeof line, stdin))
            return 0;
        printf("{\"status\": \"%s\"}\n", UA_StatusCode_name(run(strtok(line, " \n"))));
    }
}

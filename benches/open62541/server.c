// server PORT COUNT: an open62541 server on loopback with the variables of a simulated gate. Each rises by 1 a second.

#include <open62541/server.h>
#include <open62541/server_config_default.h>
#include <stdio.h>
#include <stdlib.h>

static UA_NodeId *nodes;
static int count;

static void change_all(UA_Server *server, void *context) {
    static int seconds;
    seconds++;
    UA_DataValue change = {.hasValue = true, .hasSourceTimestamp = true, .sourceTimestamp = UA_DateTime_now()};
    for (int n = 0; n < count; n++) {
        UA_Double number = n % 1000 + 0.25 + seconds;
        UA_Variant_setScalar(&change.value, &number, &UA_TYPES[UA_TYPES_DOUBLE]);
        if (UA_Server_writeDataValue(server, nodes[n], change))
            abort();
    }
}

int main(int argc, char **argv) {
    char text[64];
    snprintf(text, sizeof text, "opc.tcp://127.0.0.1:%s", argv[1]);
    UA_ServerConfig config = {0};
    UA_ServerConfig_setDefault(&config);
    config.serverUrls[0] = UA_STRING_ALLOC(text);
    UA_Server *server = UA_Server_newWithConfig(&config);
    UA_UInt16 namespace = UA_Server_addNamespace(server, "urn:fieldbridge:points");

    count = atoi(argv[2]);
    nodes = calloc(count, sizeof *nodes);
    UA_VariableAttributes attributes = UA_VariableAttributes_default;
    attributes.dataType = UA_TYPES[UA_TYPES_DOUBLE].typeId;
    for (int n = 0; n < count; n++) {
        snprintf(text, sizeof text, "d0/ti/1.%d.%d", n / 1000 + 1, n % 1000 + 1);
        nodes[n] = UA_NODEID_STRING_ALLOC(namespace, text);
        if (UA_Server_addVariableNode(server, nodes[n], UA_NS0ID(OBJECTSFOLDER), UA_NS0ID(ORGANIZES),
                                      UA_QUALIFIEDNAME(namespace, text), UA_NS0ID(BASEDATAVARIABLETYPE), attributes,
                                      NULL, NULL))
            abort();
    }
    change_all(server, NULL);
    UA_Server_addRepeatedCallback(server, change_all, NULL, 1000, NULL);
    return UA_Server_runUntilInterrupt(server) != UA_STATUSCODE_GOOD;
}

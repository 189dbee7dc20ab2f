// subscriber URL COUNT SAMPLING_MS: monitors the points of a simulated gate, and counts their values.
//
// Each point rises by 1 at each change, so any other step is a fault: a value that is lost, repeated or wrong.

#include <open62541/client_config_default.h>
#include <open62541/client_subscriptions.h>
#include <stdio.h>
#include <stdlib.h>

enum { BATCH = 1000 };

typedef struct {
    UA_Double last;
    long values;
} Item;

static long values;
static long faults;
static Item *items;

static void check(UA_StatusCode status) {
    if (status != UA_STATUSCODE_GOOD) {
        printf("failed: %s\n", UA_StatusCode_name(status));
        exit(1);
    }
}

static void on_value(UA_Client *client, UA_UInt32 subscription, void *_, UA_UInt32 id, void *context,
                     UA_DataValue *value) {
    Item *item = context;
    if (value->status || !UA_Variant_hasScalarType(&value->value, &UA_TYPES[UA_TYPES_DOUBLE])) {
        faults++;
        return;
    }
    UA_Double number = *(UA_Double *)value->value.data;
    // The first point of a simulated gate is its clock.
    bool is_next = item == items ? number > item->last : number == item->last + 1;
    faults += item->values > 0 && !is_next;
    item->last = number;
    item->values++;
    values++;
}

static void monitor_batch(UA_Client *client, UA_UInt32 subscription, int first, UA_Double sampling) {
    static char names[BATCH][32];
    UA_MonitoredItemCreateRequest wanted[BATCH];
    UA_Client_DataChangeNotificationCallback callbacks[BATCH];
    void *contexts[BATCH];
    for (int n = 0; n < BATCH; n++) {
        snprintf(names[n], sizeof names[n], "d0/ti/1.%d.%d", first / BATCH + 1, n + 1);
        wanted[n] = UA_MonitoredItemCreateRequest_default(UA_NODEID_STRING(2, names[n]));
        wanted[n].requestedParameters.samplingInterval = sampling;
        callbacks[n] = on_value;
        contexts[n] = &items[first + n];
    }
    UA_CreateMonitoredItemsRequest request = {.subscriptionId = subscription,
                                              .timestampsToReturn = UA_TIMESTAMPSTORETURN_BOTH,
                                              .itemsToCreateSize = BATCH,
                                              .itemsToCreate = wanted};
    UA_CreateMonitoredItemsResponse made =
        UA_Client_MonitoredItems_createDataChanges(client, request, contexts, callbacks, NULL);
    check(made.responseHeader.serviceResult);
    for (size_t n = 0; n < made.resultsSize; n++)
        check(made.results[n].statusCode);
    UA_CreateMonitoredItemsResponse_clear(&made);
}

int main(int argc, char **argv) {
    setvbuf(stdout, NULL, _IOLBF, 0);
    int count = atoi(argv[2]);
    items = calloc(count, sizeof *items);
    UA_Client *client = UA_Client_new();
    check(UA_Client_connect(client, argv[1]));
    UA_CreateSubscriptionResponse made =
        UA_Client_Subscriptions_create(client, UA_CreateSubscriptionRequest_default(), NULL, NULL, NULL);
    check(made.responseHeader.serviceResult);
    for (int first = 0; first < count; first += BATCH)
        monitor_batch(client, made.subscriptionId, first, atof(argv[3]));

    for (long reported = 0;; reported = values) {
        check(UA_Client_run_iterate(client, 1000));
        if (values == reported)
            continue;
        // `rounds` is the number of values that every item has had.
        long rounds = values;
        for (int n = 0; n < count; n++)
            rounds = items[n].values < rounds ? items[n].values : rounds;
        printf("values=%ld rounds=%ld faults=%ld\n", values, rounds, faults);
    }
}

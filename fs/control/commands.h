/* commands.h: carries out a request on an open pool, mounted or not, and answers in JSON. */
#pragma once
#include "fs/control/request.h"
#include "fs/upkeep/upkeep.h"

struct command_call {
    struct pool *pool;
    struct upkeep *upkeep;
    const struct request *request;
    /* Takes over one item of a list that may be long: damaged files, or the pieces of a map. */
    int (*send_item)(void *context, json_t *item);
    void *context;

    json_t *result; /* the caller's to release; a cancelled scrub has one too */
    struct problem problem;
};

/* Takes every command from COMMAND_STATUS on. Explains each error in `problem`. */
int commands_execute(struct command_call *call);

/* Describes the running job, or returns JSON's null. */
json_t *commands_progress(struct upkeep *upkeep);

/* A damaged file as reports list it. */
json_t *commands_damaged_file(const char *path, const struct damaged_range *ranges,
                              size_t range_count);

/* commands.h: carries out a request on an open pool, mounted or not, and answers in JSON. */
#pragma once
#include "fs/control/request.h"
#include "fs/upkeep/upkeep.h"

struct command_call {
    struct pool *pool;
    struct upkeep *upkeep;
    bool mount_is_read_only; /* the kernel refuses writes, whatever the pool could take */
    const struct request *request;
    /* Takes over one item of a list that may be long, such as the damaged files or the pieces of a
     * map. It is called without the pool lock, and may wait for the client. */
    int (*send_item)(void *context, json_t *item);
    void *context;

    /* commands_execute sets these. The caller releases `result`, also after an error: a scrub that
     * was cancelled has one too. */
    json_t *result;
    struct problem problem;
};

/* Carries out any command from COMMAND_STATUS on, and explains each error in `problem`. Call it
 * with no lock held. A job returns only when it has ended. */
int commands_execute(struct command_call *call);

/* These two return a reference that the caller releases, or NULL if memory ran out. */

/* Describes the running job, or returns JSON's null if there is none. */
json_t *commands_progress(struct upkeep *upkeep);

/* Describes a damaged file, as reports list it. */
json_t *commands_damaged_file(const char *path, const struct damaged_range *ranges,
                              size_t range_count);

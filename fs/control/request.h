/* request.h: what a tool may ask of an open pool, and its form on the wire: one JSON object.
 *
 * To add a command, give it a value in `enum command` and a name in COMMAND_NAMES, carry its
 * arguments in request.c, and carry it out in `dispatch` in commands.c. */
#pragma once
#include <jansson.h>
#include <limits.h>
#include <stdbool.h>
#include <stdint.h>

#include "fs/base/format.h"
#include "fs/base/problem.h"

enum {
    REQUEST_MAX_BYTES = 128 << 10
};

enum command {
    COMMAND_HELLO,   /* who is listening, and which directories it holds */
    COMMAND_UNMOUNT, /* waits for the last commit; the client does the unmounting */
    COMMAND_STATUS,
    COMMAND_MAP,
    COMMAND_MAP_METADATA,
    COMMAND_PROGRESS,
    COMMAND_PAUSE,
    COMMAND_RESUME,
    COMMAND_CANCEL,
    COMMAND_CHECK, /* from here on they are jobs, of which one runs at a time */
    COMMAND_REPAIR,
    COMMAND_ADD,
    COMMAND_REMOVE,
    COMMAND_REPLACE,
    COMMAND_RESHAPE,
    COMMAND_COMPACT,
    COMMAND_COUNT,
};

/* These are bits that name the fields of `struct pool_shape`. */
enum {
    SHAPE_PARITY = 1,
    SHAPE_WIDTH = 2,
    SHAPE_ROWS = 4,
    SHAPE_CODE = 8,
    SHAPE_ALL = SHAPE_PARITY | SHAPE_WIDTH | SHAPE_ROWS | SHAPE_CODE
};

/* The comments name the commands that use each argument. */
struct request {
    enum command command;
    char disk[PATH_MAX];                      /* remove, replace: an absolute path or an id */
    char directory[PATH_MAX];                 /* add, replace: absolute */
    uint64_t inode;                           /* map */
    uint64_t limit_bytes_per_s, older_than_s; /* check, repair */
    bool unattended;                          /* repair */
    unsigned shape_fields; /* reshape: the fields of `shape` that are to change */
    struct pool_shape shape;
};

extern const char *const COMMAND_NAMES[COMMAND_COUNT];
extern const char *const CODE_NAMES[CODE_KINDS];

static inline bool command_is_job(enum command command)
{
    return command >= COMMAND_CHECK;
}

/* Takes any bytes, with no terminator. Returns 0, or -EINVAL with `problem` set. On success the
 * enums in `out` are in range and its strings are terminated. */
int request_parse(const void *bytes, size_t length, struct request *out, struct problem *problem);

/* Returns a new reference, or NULL if memory ran out. */
json_t *request_encode(const struct request *request);

/* request.c: turns requests into JSON and back. */
#include "fs/control/request.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "fs/control/text.h"

const char *const COMMAND_NAMES[COMMAND_COUNT] = {
    [COMMAND_HELLO] = "hello",
    [COMMAND_UNMOUNT] = "unmount",
    [COMMAND_STATUS] = "status",
    [COMMAND_MAP] = "map",
    [COMMAND_MAP_METADATA] = "map-metadata",
    [COMMAND_PROGRESS] = "progress",
    [COMMAND_PAUSE] = "pause",
    [COMMAND_RESUME] = "resume",
    [COMMAND_CANCEL] = "cancel",
    [COMMAND_CHECK] = "check",
    [COMMAND_REPAIR] = "repair",
    [COMMAND_ADD] = "add",
    [COMMAND_REMOVE] = "remove",
    [COMMAND_REPLACE] = "replace",
    [COMMAND_RESHAPE] = "reshape",
    [COMMAND_COMPACT] = "compact",
};

const char *const CODE_NAMES[CODE_KINDS] = {[CODE_GF8] = "gf8", [CODE_RING] = "ring"};

/* A number that is absent is 0. */
static bool get_number(const json_t *object, const char *key, uint64_t largest, uint64_t *out)
{
    const json_t *value = json_object_get(object, key);
    *out = json_get_number(object, key);
    return (!value || json_is_integer(value)) && *out <= largest;
}

static bool get_count(const json_t *object, const char *key, unsigned largest, unsigned *out)
{
    uint64_t number;
    bool valid = get_number(object, key, largest, &number);
    *out = (unsigned)number;
    return valid;
}

static bool get_path(const json_t *object, const char *key, char out[PATH_MAX])
{
    char *text = text_get(object, key);
    bool valid = text && text[0] && strlen(text) < PATH_MAX;
    if (valid)
        memcpy(out, text, strlen(text) + 1);
    free(text);
    return valid;
}

static bool get_arguments(const json_t *object, struct request *out)
{
    bool needs_disk = out->command == COMMAND_REMOVE || out->command == COMMAND_REPLACE;
    bool needs_directory = out->command == COMMAND_ADD || out->command == COMMAND_REPLACE;
    if (needs_disk && !get_path(object, "disk", out->disk))
        return false;
    if (needs_directory &&
        (!get_path(object, "directory", out->directory) || out->directory[0] != '/'))
        return false;

    unsigned code;
    if (!get_count(object, "code", CODE_KINDS - 1, &code))
        return false;
    out->shape.code = (enum code_kind)code;
    return get_number(object, "inode", INT64_MAX, &out->inode) &&
           get_number(object, "limit", INT64_MAX, &out->limit_bytes_per_s) &&
           get_number(object, "older_than", INT64_MAX, &out->older_than_s) &&
           get_count(object, "shape_fields", 2 * SHAPE_CODE - 1, &out->shape_fields) &&
           get_count(object, "parity", UINT16_MAX, &out->shape.parity) &&
           get_count(object, "width", UINT16_MAX, &out->shape.width) &&
           get_count(object, "rows", UINT16_MAX, &out->shape.rows);
}

int request_parse(const void *bytes, size_t length, struct request *out, struct problem *problem)
{
    if (length > REQUEST_MAX_BYTES)
        return problem_set(problem, -EINVAL, "a request may have %d bytes at most",
                           REQUEST_MAX_BYTES);
    json_t *object = json_loadb(bytes, length, JSON_REJECT_DUPLICATES, NULL);
    memset(out, 0, sizeof *out);
    while (out->command < COMMAND_COUNT &&
           strcmp(COMMAND_NAMES[out->command], json_get_string(object, "command")) != 0)
        out->command++;
    bool valid = out->command < COMMAND_COUNT && get_arguments(object, out);
    json_decref(object);
    if (!valid)
        return problem_set(problem, -EINVAL,
                           "the pool's daemon (sdfs " SDFS_VERSION ") did not understand the "
                           "request; after an upgrade, unmount the pool and mount it again");
    return 0;
}

json_t *request_encode(const struct request *request)
{
    json_t *object = json_pack(
        "{ss sI sI sI si si si si si}", "command", COMMAND_NAMES[request->command], "inode",
        (json_int_t)request->inode, "limit", (json_int_t)request->limit_bytes_per_s, "older_than",
        (json_int_t)request->older_than_s, "shape_fields", (int)request->shape_fields, "parity",
        (int)request->shape.parity, "width", (int)request->shape.width, "rows",
        (int)request->shape.rows, "code", (int)request->shape.code);
    return text_put(text_put(object, "disk", request->disk), "directory", request->directory);
}

/* request.c: turns requests into JSON and back. */
#include "fs/control/request.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "fs/base/error.h"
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

/* Each getter returns 0 or -EINVAL. A number that is absent counts as 0. */
static int get_number(const json_t *object, const char *key, uint64_t largest, uint64_t *out)
{
    const json_t *value = json_object_get(object, key);
    if (value && !json_is_integer(value))
        return -EINVAL;
    *out = json_get_number(object, key);
    return *out <= largest ? 0 : -EINVAL;
}

static int get_unsigned(const json_t *object, const char *key, unsigned largest, unsigned *out)
{
    uint64_t number;
    TRY(get_number(object, key, largest, &number));
    *out = (unsigned)number;
    return 0;
}

static int get_path(const json_t *object, const char *key, char out[PATH_MAX])
{
    char *text = text_get(object, key);
    bool valid = text && text[0] && strlen(text) < PATH_MAX;
    if (valid)
        memcpy(out, text, strlen(text) + 1);
    free(text);
    return valid ? 0 : -EINVAL;
}

static int get_command(const json_t *object, enum command *out)
{
    const char *name = json_get_string(object, "command");
    for (enum command command = 0; command < COMMAND_COUNT; command++) {
        if (strcmp(COMMAND_NAMES[command], name) == 0) {
            *out = command;
            return 0;
        }
    }
    return -EINVAL;
}

static int get_shape(const json_t *object, struct pool_shape *out)
{
    unsigned code;
    TRY(get_unsigned(object, "code", CODE_KINDS - 1, &code));
    out->code = (enum code_kind)code;
    TRY(get_unsigned(object, "parity", UINT16_MAX, &out->parity));
    TRY(get_unsigned(object, "width", UINT16_MAX, &out->width));
    return get_unsigned(object, "rows", UINT16_MAX, &out->rows);
}

static int get_request(const json_t *object, struct request *out)
{
    TRY(get_command(object, &out->command));
    if (out->command == COMMAND_REMOVE || out->command == COMMAND_REPLACE)
        TRY(get_path(object, "disk", out->disk));
    if (out->command == COMMAND_ADD || out->command == COMMAND_REPLACE) {
        TRY(get_path(object, "directory", out->directory));
        if (out->directory[0] != '/')
            return -EINVAL;
    }
    TRY(get_number(object, "inode", INT64_MAX, &out->inode));
    TRY(get_number(object, "limit", INT64_MAX, &out->limit_bytes_per_s));
    TRY(get_number(object, "older_than", INT64_MAX, &out->older_than_s));
    out->unattended = json_get_bool(object, "unattended");
    TRY(get_unsigned(object, "shape_fields", SHAPE_ALL, &out->shape_fields));
    return get_shape(object, &out->shape);
}

int request_parse(const void *bytes, size_t length, struct request *out, struct problem *problem)
{
    if (length > REQUEST_MAX_BYTES)
        return problem_set(problem, -EINVAL, "a request may have %d bytes at most",
                           REQUEST_MAX_BYTES);
    json_t *object = json_loadb(bytes, length, JSON_REJECT_DUPLICATES, NULL);
    memset(out, 0, sizeof *out);
    int error = get_request(object, out);
    json_decref(object);
    if (error)
        return problem_set(problem, -EINVAL,
                           "the pool's daemon (sdfs " SDFS_VERSION ") did not understand the "
                           "request; after an upgrade, unmount the pool and mount it again");
    return 0;
}

json_t *request_encode(const struct request *request)
{
    json_t *object = json_object();
    object = json_put_string(object, "command", COMMAND_NAMES[request->command]);
    object = json_put_number(object, "inode", request->inode);
    object = json_put_number(object, "limit", request->limit_bytes_per_s);
    object = json_put_number(object, "older_than", request->older_than_s);
    object = json_put_bool(object, "unattended", request->unattended);
    object = json_put_number(object, "shape_fields", request->shape_fields);
    object = json_put_number(object, "parity", request->shape.parity);
    object = json_put_number(object, "width", request->shape.width);
    object = json_put_number(object, "rows", request->shape.rows);
    object = json_put_number(object, "code", request->shape.code);
    object = text_put(object, "disk", request->disk);
    return text_put(object, "directory", request->directory);
}

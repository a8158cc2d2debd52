/* request.c: makes a request from a caller's description, and hands its result back. */
#include <stdlib.h>
#include <string.h>

#include "fs/disk/disk_private.h"

/* This holds more names than sdfs ever puts in a folder. */
#define LISTING_BYTES (512 * KIB)

void request_free(struct disk_request *request)
{
    buffer_release(request->call.buffer);
    buffer_release(request->reply.buffer);
    free(request);
}

size_t request_bytes_to_write(const struct disk_request *request)
{
    size_t bytes = 0;
    for (size_t i = 0; i < request->call.span_count; i++)
        bytes += request->spans[i].length;
    return bytes;
}

static struct buffer *get_reply_buffer(struct disk *disk, const struct disk_call *call)
{
    if (call->buffer)
        return buffer_hold(call->buffer);
    size_t size = call->operation == DISK_READ ? call->length : LISTING_BYTES;
    return buffer_get(disk->context.buffers, size);
}

/* The request copies or holds all that it uses, because it may outlive its caller. */
static struct disk_request *new_request(struct disk *disk, const struct disk_call *call)
{
    size_t span_bytes = call->span_count * sizeof *call->spans;
    struct disk_request *request = malloc(sizeof *request + span_bytes);
    if (!request)
        return NULL;
    *request = (struct disk_request){.disk = disk, .call = *call, .state = REQUEST_NEW};
    if (call->name)
        memcpy(request->name, call->name, strnlen(call->name, DISK_NAME_BYTES - 1));
    if (call->span_count)
        memcpy(request->spans, call->spans, span_bytes);
    request->call.name = request->name;
    request->call.spans = request->spans;
    if (call->buffer)
        buffer_hold(call->buffer);

    if (call->operation == DISK_READ || call->operation == DISK_LIST) {
        request->reply.buffer = get_reply_buffer(disk, call);
        if (!request->reply.buffer) {
            request_free(request);
            return NULL;
        }
    }
    return request;
}

struct disk_request *disk_start(struct disk *disk, const struct disk_call *call)
{
    struct disk_request *request = new_request(disk, call);
    if (request)
        queue_submit(request);
    return request;
}

struct disk_request *disk_start_write(struct disk *disk, const char *name, unsigned flags,
                                      uint64_t first_sector, const uint8_t *bytes, size_t sectors)
{
    struct disk_span span = {
        .length = sectors * SECTOR_BYTES,
        .file_offset = first_sector * SECTOR_BYTES,
    };
    struct buffer *copy = buffer_get(disk->context.buffers, span.length);
    if (!copy)
        return NULL;
    memcpy(copy->bytes, bytes, span.length);

    struct disk_call call = {
        .operation = DISK_WRITE,
        .flags = flags,
        .name = name,
        .buffer = copy,
        .spans = &span,
        .span_count = 1,
    };
    struct disk_request *request = disk_start(disk, &call);
    buffer_release(copy);
    return request;
}

int disk_peek(const struct disk_request *request, struct disk_reply *reply)
{
    *reply = (struct disk_reply){0};
    if (!request)
        return -ENOMEM;
    ASSERT(request->state == REQUEST_DONE);
    if (request->result == 0)
        *reply = request->reply;
    return request->result;
}

int disk_collect(struct disk_request *request, struct disk_reply *reply)
{
    if (reply)
        *reply = (struct disk_reply){0};
    if (!request)
        return -ENOMEM;
    if (queue_abandon_unless_done(request))
        return -ETIMEDOUT;

    int result = request->result;
    if (reply && result == 0) {
        *reply = request->reply;
        request->reply.buffer = NULL; /* the caller releases it */
    }
    request_free(request);
    return result;
}

void disk_abandon(struct disk_request *request)
{
    (void)disk_collect(request, NULL);
}

int disk_finish_by(struct disk_request *request, enum disk_wait wait, struct disk_reply *reply)
{
    /* If the wait ends first, collecting gives -ETIMEDOUT. */
    (void)disk_await(request, wait);
    return disk_collect(request, reply);
}

int disk_finish(struct disk_request *request, struct disk_reply *reply)
{
    enum disk_wait wait = request ? request->call.wait : WAIT_UNTIL_LIMIT;
    return disk_finish_by(request, wait, reply);
}

int disk_perform(struct disk *disk, const struct disk_call *call, struct disk_reply *reply)
{
    struct disk_request *request = disk_start(disk, call);
    return disk_finish(request, reply);
}

/* A flush covers only the files that this process has written, so this writes no bytes to it. */
int disk_include_in_flush(struct disk *disk, const char *name, enum disk_wait wait)
{
    struct disk_call call = {
        .operation = DISK_WRITE,
        .flags = DISK_CREATE | DISK_FRESH,
        .name = name,
        .wait = wait,
    };
    return disk_perform(disk, &call, NULL);
}

/* commands.c: carries out a request on an open pool, mounted or not, and answers in JSON. */
#include "fs/control/commands.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "fs/base/error.h"
#include "fs/control/text.h"
#include "fs/tree/map.h"

static const char *const POOL_STATES[] = {
    [POOL_HEALTHY] = "healthy", [POOL_DEGRADED] = "degraded", [POOL_DAMAGED] = "damaged"};
static const char *const DISK_STATES[] = {[DISK_OK] = "ok",
                                          [DISK_MISSING] = "missing",
                                          [DISK_STALE] = "stale",
                                          [DISK_FAILING] = "failing"};

/* Takes over both arguments, and returns as json_put does. */
static json_t *append(json_t *array, json_t *value)
{
    if (json_array_append_new(array, value) == 0)
        return array;
    json_decref(array);
    return NULL;
}

static json_t *disk_id(uint64_t id)
{
    return json_sprintf("%016" PRIx64, id);
}

/* Reports show null for a number that is unset or automatic. */
static json_t *number_or_null(json_int_t number)
{
    return number ? json_integer(number) : json_null();
}

json_t *commands_progress(struct upkeep *upkeep)
{
    struct upkeep_progress progress;
    upkeep_progress(upkeep, &progress);
    if (!progress.job)
        return json_null();
    json_t *out = json_object();
    out = json_put_string(out, "job", progress.job);
    out = json_put_bool(out, "paused", progress.paused);
    out = json_put_number(out, "done_bytes", progress.done_bytes);
    out = json_put_number(out, "total_bytes", progress.total_bytes);
    return json_put_number(out, "elapsed_ms", (uint64_t)progress.elapsed_ms);
}

static json_t *describe_healing(struct upkeep *upkeep)
{
    struct upkeep_progress progress;
    upkeep_progress(upkeep, &progress);
    if (!progress.healing)
        return json_null();
    json_t *out = json_object();
    out = json_put_string(out, "work", progress.healing);
    out = json_put_number(out, "done_bytes", progress.done_bytes);
    return json_put_number(out, "total_bytes", progress.total_bytes);
}

static json_t *describe_disk(const struct disk_status *disk)
{
    json_t *out = json_object();
    out = json_put(out, "id", disk_id(disk->id));
    out = text_put(out, "path", disk->path);
    out = json_put_string(out, "state", DISK_STATES[disk->state]);
    out = json_put_number(out, "size_bytes", disk->size_bytes);
    out = json_put_number(out, "used_bytes", disk->used_bytes);
    out = json_put_number(out, "free_bytes", disk->free_bytes);
    out = json_put_number(out, "read_errors", disk->read_errors);
    out = json_put_number(out, "write_errors", disk->write_errors);
    out = json_put_number(out, "checksum_errors", disk->checksum_errors);
    out = json_put_number(out, "late_calls", disk->late_calls);
    out = json_put_bool(out, "late", disk->late);
    out = json_put_bool(out, "full", disk->full);
    out = json_put_bool(out, "filled_from_outside", disk->filled_from_outside);
    out = json_put_bool(out, "read_only", disk->read_only);
    out = json_put_bool(out, "leaving", disk->leaving);
    out = json_put_bool(out, "joining", disk->joining);
    out = json_put_bool(out, "metadata_damaged", disk->metadata_damaged);
    out =
        json_put(out, "successor", disk->successor_id ? disk_id(disk->successor_id) : json_null());
    return text_put(out, "note", disk->note);
}

static json_t *describe_pool(const struct pool_status *status, struct upkeep *upkeep, bool heals)
{
    char id[POOL_ID_TEXT_BYTES];
    text_hex(id, status->id, POOL_ID_BYTES);
    json_t *out = json_object();
    out = json_put_string(out, "state", POOL_STATES[status->state]);
    out = json_put_string(out, "id", id);
    out = json_put_string(out, "code", CODE_NAMES[status->shape.code]);
    out = json_put_number(out, "parity", status->shape.parity);
    out = json_put(out, "width", number_or_null(status->shape.width));
    out = json_put(out, "rows", number_or_null(status->shape.rows));
    out = json_put_number(out, "can_lose_disks", status->can_lose_disks);
    out = json_put_bool(out, "writable", status->writable);
    out = text_put(out, "read_only_reason", status->read_only_reason);
    out = json_put_number(out, "size_bytes", status->size_bytes);
    out = json_put_number(out, "free_bytes", status->free_bytes);
    out = json_put_bool(out, "crowded_out", status->crowded_out);
    out = json_put_number(out, "file_count", status->file_count);
    out = json_put_number(out, "segments_to_repair", status->segments_to_repair);
    out = json_put_number(out, "segments_with_loss", status->segments_with_loss);
    out = json_put_number(out, "user_bytes_written", status->user_bytes_written);
    out = json_put_number(out, "cleaner_bytes_written", status->cleaner_bytes_written);
    out = json_put(out, "last_scrub", number_or_null(status->last_scrub));
    out = json_put(out, "running", commands_progress(upkeep));
    out = json_put_bool(out, "heals", heals);
    out = json_put(out, "healing", describe_healing(upkeep));

    json_t *disks = json_array();
    for (unsigned i = 0; i < status->disk_count; i++)
        disks = append(disks, describe_disk(&status->disks[i]));
    return json_put(out, "disks", disks);
}

static int run_status(struct command_call *call)
{
    struct pool_status *status = malloc(sizeof *status);
    if (!status)
        return -ENOMEM;
    pool_status(call->pool, status);
    bool heals = status->writable && upkeep_heals(call->upkeep);
    /* A rebuild or a returning disk can give the pool its majority, but the mount stays as it is.
     */
    if (status->writable && call->mount_is_read_only) {
        status->writable = false;
        snprintf(status->read_only_reason, sizeof status->read_only_reason,
                 "it was mounted while the pool could not be written");
    }
    call->result = describe_pool(status, call->upkeep, heals);
    free(status);
    return 0;
}

static json_t *describe_shard(const struct map_shard *shard)
{
    json_t *out = json_object();
    out = json_put(out, "disk", disk_id(shard->disk_id));
    out = text_put(out, "path", shard->path);
    return json_put_bool(out, "complete", shard->complete);
}

static int send_piece(void *context, const struct map_piece *piece)
{
    struct command_call *call = context;
    json_t *out = json_object();
    out = json_put_number(out, "offset", piece->offset);
    out = json_put_number(out, "length", piece->length);
    out = json_put_number(out, "segment", piece->segment);
    out = json_put_string(out, "code", CODE_NAMES[piece->code]);
    out = json_put_number(out, "width", piece->width);
    out = json_put_number(out, "parity", piece->parity);
    out = json_put_number(out, "column", piece->column);
    out = json_put_number(out, "first_row", piece->first_row);
    out = json_put_number(out, "rows", piece->rows);
    out = json_put_number(out, "skip_bytes", piece->skip_bytes);
    out = json_put_number(out, "run_first_row", piece->run_first_row);
    out = json_put_number(out, "run_rows", piece->run_rows);
    out = json_put_number(out, "run_stripes", piece->run_stripes);

    json_t *shards = json_array();
    for (unsigned column = 0; column < piece->width; column++)
        shards = append(shards, describe_shard(&piece->shards[column]));
    out = json_put(out, "shards", shards);
    return call->send_item(call->context, out);
}

static int send_copy(void *context, const struct map_copy *copy)
{
    struct command_call *call = context;
    json_t *out = json_object();
    out = json_put_string(out, "kind", copy->kind);
    out = json_put(out, "disk", disk_id(copy->disk_id));
    out = text_put(out, "path", copy->path);
    out = json_put_number(out, "sector", copy->sector);
    return call->send_item(call->context, out);
}

json_t *commands_damaged_file(const char *path, const struct damaged_range *ranges,
                              size_t range_count)
{
    json_t *list = json_array();
    for (size_t i = 0; i < range_count; i++) {
        json_t *pair =
            json_pack("[II]", (json_int_t)ranges[i].offset, (json_int_t)ranges[i].length);
        list = append(list, pair);
    }
    json_t *out = json_object();
    out = text_put(out, "path", path);
    return json_put(out, "ranges", list);
}

static void send_damaged_file(void *context, const char *path, const struct damaged_range *ranges,
                              size_t range_count)
{
    /* A failure ends the connection, so the client cannot take a short list for a whole one. */
    struct command_call *call = context;
    call->send_item(call->context, commands_damaged_file(path, ranges, range_count));
}

static json_t *describe_scrub(const struct scrub_report *report)
{
    json_t *out = json_object();
    out = json_put_number(out, "sectors_checked", report->sectors_checked);
    out = json_put_number(out, "bad_sectors", report->bad_sectors);
    out = json_put_number(out, "repaired_sectors", report->repaired_sectors);
    out = json_put_number(out, "lost_sectors", report->lost_sectors);
    out = json_put_number(out, "missing_disks", report->missing_disks);
    out = json_put_number(out, "rebuilt_disks", report->rebuilt_disks);
    out = json_put_number(out, "metadata_faults", report->metadata_faults);
    out = json_put_bool(out, "repaired", report->repaired);
    out = json_put_bool(out, "damage_remains", report->damage_remains);
    return json_put_bool(out, "damaged_files_truncated", report->damaged_files_truncated);
}

static int run_scrub(struct command_call *call)
{
    const struct request *request = call->request;
    struct scrub_options options = {.repair = request->command == COMMAND_REPAIR,
                                    .unattended = request->unattended,
                                    .limit_bytes_per_s = request->limit_bytes_per_s,
                                    .older_than_s = request->older_than_s,
                                    .damaged_file = send_damaged_file,
                                    .context = call};
    struct scrub_report report = {0};
    int error = upkeep_scrub(call->upkeep, &options, &report, &call->problem);
    call->result = describe_scrub(&report);
    return error;
}

static int run_replace(struct command_call *call)
{
    const struct request *request = call->request;
    struct scrub_report report = {0};
    int error =
        upkeep_replace(call->upkeep, request->disk, request->directory, &report, &call->problem);
    call->result = describe_scrub(&report);
    return error;
}

static int run_reshape(struct command_call *call)
{
    struct pool_status *status = malloc(sizeof *status);
    if (!status)
        return -ENOMEM;
    pool_status(call->pool, status);
    struct pool_shape shape = status->shape;
    free(status);

    const struct request *request = call->request;
    if (request->shape_fields & SHAPE_PARITY)
        shape.parity = request->shape.parity;
    if (request->shape_fields & SHAPE_WIDTH)
        shape.width = request->shape.width;
    if (request->shape_fields & SHAPE_ROWS)
        shape.rows = request->shape.rows;
    if (request->shape_fields & SHAPE_CODE)
        shape.code = request->shape.code;
    return upkeep_reshape(call->upkeep, &shape, &call->problem);
}

static int run_compact(struct command_call *call)
{
    uint64_t reclaimed_bytes = 0;
    int error = upkeep_compact(call->upkeep, &reclaimed_bytes, &call->problem);
    call->result = json_put_number(json_object(), "reclaimed_bytes", reclaimed_bytes);
    return error;
}

static int add_or_remove(struct command_call *call)
{
    const struct request *request = call->request;
    if (request->command == COMMAND_ADD)
        return upkeep_add(call->upkeep, request->directory, &call->problem);
    return upkeep_remove(call->upkeep, request->disk, &call->problem);
}

/* Either command may call off an earlier one. The result lists the disks as they were before, so
 * that the client can say what has changed. */
static int run_add_or_remove(struct command_call *call)
{
    TRY(run_status(call));
    json_t *before = call->result;
    call->result = NULL;
    int error = add_or_remove(call);
    if (!error)
        error = run_status(call);
    if (!error) {
        json_t *disks = json_incref(json_object_get(before, "disks"));
        call->result = json_put(call->result, "disks_before", disks);
    }
    json_decref(before);
    return error;
}

static bool command_is_running(struct upkeep *upkeep)
{
    struct upkeep_progress progress;
    upkeep_progress(upkeep, &progress);
    return progress.job && !progress.healing;
}

/* An unfinished job may be waiting for a disk, or be between two runs of the healer. */
static int cancel(struct command_call *call)
{
    if (command_is_running(call->upkeep))
        return upkeep_cancel(call->upkeep);
    const char *job;
    TRY(upkeep_cancel_unfinished(call->upkeep, &job, &call->problem));
    if (!job)
        return -ESRCH;
    if (!json_is_object(call->result)) {
        json_decref(call->result);
        call->result = json_put_string(json_object(), "job", job);
    }
    return 0;
}

/* Pauses, resumes or cancels the running job. The result describes the job as it was before. */
static int steer_job(struct command_call *call)
{
    enum command command = call->request->command;
    call->result = commands_progress(call->upkeep);
    int error;
    if (command == COMMAND_CANCEL)
        error = cancel(call);
    else
        error = upkeep_pause(call->upkeep, command == COMMAND_PAUSE);
    if (error == -ESRCH)
        problem_describe(&call->problem, "nothing is running on this pool");
    return error;
}

/* A job that has no result of its own reports the status in which it leaves the pool. */
static int dispatch(struct command_call *call)
{
    const struct request *request = call->request;
    switch (request->command) {
    case COMMAND_STATUS:
        return run_status(call);
    case COMMAND_MAP:
        call->result = json_object();
        return map_file(call->pool, request->inode, send_piece, call);
    case COMMAND_MAP_METADATA:
        call->result = json_object();
        return map_metadata(call->pool, send_copy, call);
    case COMMAND_PROGRESS:
        call->result = commands_progress(call->upkeep);
        return 0;
    case COMMAND_PAUSE:
    case COMMAND_RESUME:
    case COMMAND_CANCEL:
        return steer_job(call);
    case COMMAND_CHECK:
    case COMMAND_REPAIR:
        return run_scrub(call);
    case COMMAND_REPLACE:
        return run_replace(call);
    case COMMAND_ADD:
    case COMMAND_REMOVE:
        return run_add_or_remove(call);
    case COMMAND_RESHAPE:
        TRY(run_reshape(call));
        return run_status(call);
    case COMMAND_COMPACT:
        return run_compact(call);
    default:
        return -EINVAL;
    }
}

int commands_execute(struct command_call *call)
{
    call->result = NULL;
    call->problem.text[0] = '\0';
    int error = dispatch(call);
    if (!error && !call->result)
        error = -ENOMEM;
    if (error && !call->problem.text[0])
        problem_describe(&call->problem, "%s failed: %s", COMMAND_NAMES[call->request->command],
                         strerror(-error));
    return error;
}

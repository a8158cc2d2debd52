/* query.c: prepares and runs statements, and decides which errors break the database. */
#include "fs/meta/query.h"

#include <errno.h>
#include <string.h>

#include "fs/base/error.h"
#include "fs/meta/meta_private.h"

enum {
    BLOB_BYTES_PER_CHANGE = 512,
    PRIMARY_STATUS_MASK = 0xff /* strips the detail from one of SQLite's extended result codes */
};

/* ---- Errors. A `status` is one of SQLite's result codes. ---- */

int meta_break(struct meta *meta, int error)
{
    if (!meta->failure)
        meta->failure = error;
    return error;
}

int meta_failure(const struct meta *meta)
{
    return meta->failure;
}

static int error_of_status(const struct meta *meta, int status)
{
    int primary = status & PRIMARY_STATUS_MASK;
    if (primary == SQLITE_NOMEM || (primary == SQLITE_IOERR && meta->vfs.last_error == -ENOMEM))
        return -ENOMEM;
    if (status == SQLITE_INTERRUPT)
        return -ETIMEDOUT;
    return -EIO;
}

int meta_check_status(struct meta *meta, int status)
{
    if (status == SQLITE_OK)
        return 0;
    int error = error_of_status(meta, status);
    if (meta->in_transaction)
        meta_break(meta, error);
    return error;
}

/* Tells whether a SELECT gave up on a late page, and the transaction has survived that. */
static bool gave_up_harmlessly(const struct query *query, int status)
{
    const struct meta *meta = query->meta;
    if (status != SQLITE_INTERRUPT || meta->vfs.last_error != -ETIMEDOUT)
        return false;
    if (!pages_members(meta->vfs.pages)->page_reads_give_up ||
        !sqlite3_stmt_readonly(query->statement))
        return false;
    bool sqlite_is_in_transaction = !sqlite3_get_autocommit(meta->db);
    return sqlite_is_in_transaction == meta->in_transaction;
}

static void note_status(struct query *query, int status)
{
    if (gave_up_harmlessly(query, status))
        query->error = -ETIMEDOUT;
    else if (status != SQLITE_OK)
        query->error = meta_check_status(query->meta, status);
}

/* ---- Queries ---- */

/* Returns the entry for `sql`, or else the free one where it belongs. */
static struct prepared_statement *find_statement(struct meta *meta, const char *sql)
{
    size_t home = (uintptr_t)sql % STATEMENT_CAPACITY;
    size_t index = home;
    while (meta->statements[index].sql && meta->statements[index].sql != sql) {
        index = (index + 1) % STATEMENT_CAPACITY;
        ASSERT(index != home);
    }
    return &meta->statements[index];
}

struct query query_prepare(struct meta *meta, const char *sql)
{
    ASSERT(meta_pool_lock_is_held(meta));
    struct query query = {.meta = meta};
    if (meta->failure) {
        query.error = -EIO;
        return query;
    }
    struct prepared_statement *prepared = find_statement(meta, sql);
    if (!prepared->sql) {
        int status = sqlite3_prepare_v3(meta->db, sql, -1, SQLITE_PREPARE_PERSISTENT,
                                        &prepared->statement, NULL);
        query.error = meta_check_status(meta, status);
        if (!query.error)
            prepared->sql = sql;
    }
    query.statement = prepared->statement;
    return query;
}

int meta_ensure_transaction(struct meta *meta)
{
    if (meta->in_transaction)
        return 0;
    meta->in_transaction = true;
    struct query query = query_prepare(meta, "BEGIN");
    return query_execute(query);
}

struct query query_start(struct meta *meta, const char *sql, const uint64_t *values, size_t count)
{
    struct query query = query_prepare(meta, sql);
    if (!query.error && !sqlite3_stmt_readonly(query.statement)) {
        query.error = meta_ensure_transaction(meta);
        meta->uncounted_changes++;
    }
    for (size_t i = 0; i < count && !query.error; i++) {
        int status = sqlite3_bind_int64(query.statement, (int)i + 1, (sqlite3_int64)values[i]);
        note_status(&query, status);
    }
    return query;
}

struct query query_start_plain(struct meta *meta, const char *sql)
{
    return query_start(meta, sql, NULL, 0);
}

void query_bind(struct query *query, int index, const void *bytes, size_t length)
{
    query->meta->uncounted_changes += (unsigned)(length / BLOB_BYTES_PER_CHANGE);
    if (query->error)
        return;
    /* A null pointer would bind SQL's NULL, and not an empty blob. */
    const void *blob = length > 0 ? bytes : "";
    int status = sqlite3_bind_blob64(query->statement, index, blob, length, SQLITE_STATIC);
    note_status(query, status);
}

void query_bind_string(struct query *query, int index, const char *string)
{
    query_bind(query, index, string, strlen(string));
}

bool query_row(struct query *query)
{
    if (query->error)
        return false;
    int status = sqlite3_step(query->statement);
    if (status != SQLITE_ROW && status != SQLITE_DONE)
        note_status(query, status);
    return status == SQLITE_ROW;
}

uint64_t query_number(const struct query *query, int column)
{
    return (uint64_t)sqlite3_column_int64(query->statement, column);
}

const uint8_t *query_bytes(struct query *query, int column, size_t *length)
{
    const uint8_t *bytes = sqlite3_column_blob(query->statement, column);
    if (bytes) {
        *length = (size_t)sqlite3_column_bytes(query->statement, column);
        return bytes;
    }
    /* SQLite gives NULL both for an empty blob and when memory runs out. */
    if (sqlite3_errcode(query->meta->db) == SQLITE_NOMEM)
        note_status(query, SQLITE_NOMEM);
    *length = 0;
    return (const uint8_t *)"";
}

void query_string(struct query *query, int column, char *out, size_t size)
{
    size_t length;
    const uint8_t *bytes = query_bytes(query, column, &length);
    query_require(query, length < size && !memchr(bytes, '\0', length));
    if (query->error)
        length = 0;
    memcpy(out, bytes, length);
    out[length] = '\0';
}

void query_require(struct query *query, bool condition)
{
    if (!condition && !query->error)
        query->error = -EIO;
}

void query_fail(struct query *query, int error)
{
    query->error = error;
}

int query_end(struct query *query)
{
    int status = sqlite3_reset(query->statement);
    if (!query->error)
        note_status(query, status);
    return query->error;
}

int query_end_found(struct query *query, bool found)
{
    TRY(query_end(query));
    return found ? 0 : -ENOENT;
}

int query_execute(struct query query)
{
    query_row(&query);
    return query_end(&query);
}

int query_value(struct query query, uint64_t *out)
{
    bool found = query_row(&query);
    *out = found ? query_number(&query, 0) : 0;
    return query_end_found(&query, found);
}

int query_changed_rows(struct meta *meta)
{
    return sqlite3_changes(meta->db);
}

/* meta.c: the one SQLite connection, its transaction and its prepared statements. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "fs/meta/blocks.h"
#include "fs/meta/query.h"
#include "fs/meta/schema.h"
#include "fs/meta/vfs.h"

enum {
    STATEMENT_CAPACITY = 251, /* a prime, well above the number of statements in this folder */
    DIRTY_PAGE_LIMIT = 3072,  /* 12 MiB */
    CHANGES_BETWEEN_COUNTS = 1024,
    BLOB_BYTES_PER_CHANGE = 512,
    PRIMARY_STATUS_MASK = 0xff /* strips the detail from one of SQLite's extended result codes */
};
#define MOST_CACHE_BYTES (1024 * GIB)

struct prepared_statement {
    const char *sql; /* NULL while this entry is free */
    sqlite3_stmt *statement;
};

struct meta {
    struct vfs vfs;
    sqlite3 *db;
    int failure;
    bool in_transaction;
    bool touched;
    /* Roughly how much has been written since SQLite last handed over its changed pages. */
    unsigned uncounted_changes;
    uint64_t counters[COUNTERS];
    uint64_t stored_counters[COUNTERS]; /* as they are in the table */
    /* A hash table with linear probing, whose key is the address of the SQL. */
    struct prepared_statement statements[STATEMENT_CAPACITY];
};

static bool pool_lock_is_held(const struct meta *meta)
{
    return mutex_is_held(pages_members(meta->vfs.pages)->lock);
}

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

/* Returns 0 or the errno value. SQLite may answer any error by dropping the transaction, even one
 * that it met while reading, so within a transaction an error breaks the database. */
static int check_status(struct meta *meta, int status)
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
    if (!pages_reads_give_up(meta->vfs.pages) || !sqlite3_stmt_readonly(query->statement))
        return false;
    bool sqlite_is_in_transaction = !sqlite3_get_autocommit(meta->db);
    return sqlite_is_in_transaction == meta->in_transaction;
}

static void note_status(struct query *query, int status)
{
    if (gave_up_harmlessly(query, status))
        query->error = -ETIMEDOUT;
    else if (status != SQLITE_OK)
        query->error = check_status(query->meta, status);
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

/* Starts a query without opening the transaction, whatever the statement does. */
static struct query prepare(struct meta *meta, const char *sql)
{
    ASSERT(pool_lock_is_held(meta));
    struct query query = {.meta = meta};
    if (meta->failure) {
        query.error = -EIO;
        return query;
    }
    struct prepared_statement *prepared = find_statement(meta, sql);
    if (!prepared->sql) {
        int status = sqlite3_prepare_v3(meta->db, sql, -1, SQLITE_PREPARE_PERSISTENT,
                                        &prepared->statement, NULL);
        query.error = check_status(meta, status);
        if (!query.error)
            prepared->sql = sql;
    }
    query.statement = prepared->statement;
    return query;
}

static int ensure_transaction(struct meta *meta)
{
    if (meta->in_transaction)
        return 0;
    meta->in_transaction = true;
    struct query query = prepare(meta, "BEGIN");
    return query_execute(query);
}

struct query query_start(struct meta *meta, const char *sql, const uint64_t *values, size_t count)
{
    struct query query = prepare(meta, sql);
    if (!query.error && !sqlite3_stmt_readonly(query.statement)) {
        query.error = ensure_transaction(meta);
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

/* ---- Opening and closing ---- */

static int execute_script(struct meta *meta, const char *sql)
{
    int status = sqlite3_exec(meta->db, sql, NULL, NULL, NULL);
    return check_status(meta, status);
}

static int disable_feature(struct meta *meta, int feature)
{
    int status = sqlite3_db_config(meta->db, feature, 0, NULL);
    return check_status(meta, status);
}

static int open_connection(struct meta *meta, struct pages *pages, uint64_t cache_bytes)
{
    int status = vfs_register(&meta->vfs, pages);
    TRY(check_status(meta, status));
    /* The pool lock guards the connection, so SQLite needs no mutex of its own. */
    int flags = SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_NOMUTEX;
    status = sqlite3_open_v2("sdfs", &meta->db, flags, meta->vfs.name);
    TRY(check_status(meta, status));

    /* The schema comes from a disk, so it may not bring code of its own. */
    TRY(disable_feature(meta, SQLITE_DBCONFIG_ENABLE_TRIGGER));
    TRY(disable_feature(meta, SQLITE_DBCONFIG_ENABLE_VIEW));

    /* There is no journal, as the page store makes commits atomic and nothing is ever rolled back.
     * SQLite takes a negative cache size to be in KiB. */
    uint64_t cache_kib = min64(cache_bytes, MOST_CACHE_BYTES) / KIB;
    char settings[300];
    snprintf(settings, sizeof settings,
             "PRAGMA page_size = %d; PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = OFF;"
             "PRAGMA synchronous = OFF; PRAGMA temp_store = MEMORY; PRAGMA secure_delete = OFF;"
             "PRAGMA trusted_schema = OFF; PRAGMA cache_size = -%" PRIu64,
             SECTOR_BYTES, cache_kib);
    return execute_script(meta, settings);
}

static int update_schema(struct meta *meta, struct problem *problem)
{
    struct query query = prepare(meta, "PRAGMA user_version");
    uint64_t version;
    TRY(query_value(query, &version));
    if (version > SCHEMA_VERSION)
        return problem_set(problem, -EPROTONOSUPPORT,
                           "the pool's metadata has schema version %" PRIu64
                           ", which is newer than this sdfs reads (%d); upgrade sdfs",
                           version, SCHEMA_VERSION);
    /* Only an empty page store may lack a schema. */
    if (version == 0 && pages_count(meta->vfs.pages) > 0)
        return -EIO;

    for (; version < SCHEMA_VERSION; version++) {
        char set_version[40];
        snprintf(set_version, sizeof set_version, "PRAGMA user_version = %" PRIu64, version + 1);
        TRY(ensure_transaction(meta));
        TRY(execute_script(meta, schema_steps[version]));
        TRY(execute_script(meta, set_version));
    }
    return 0;
}

static int load_counters(struct meta *meta)
{
    struct query query = prepare(meta, "SELECT id, value FROM counters");
    while (query_row(&query)) {
        uint64_t id = query_number(&query, 0);
        uint64_t value = query_number(&query, 1);
        query_require(&query, value < STORED_NUMBER_LIMIT);
        if (id < COUNTERS) {
            meta->counters[id] = value;
            meta->stored_counters[id] = value;
        }
    }
    return query_end(&query);
}

static int load_database(struct meta *meta, struct pages *pages, uint64_t cache_bytes,
                         struct problem *problem)
{
    TRY(open_connection(meta, pages, cache_bytes));
    TRY(update_schema(meta, problem));
    return load_counters(meta);
}

int meta_open(struct pages *pages, uint64_t cache_bytes, struct meta **out, struct problem *problem)
{
    struct meta *meta = calloc(1, sizeof *meta);
    if (!meta)
        return -ENOMEM;
    int result = load_database(meta, pages, cache_bytes, problem);
    if (result) {
        meta_close(meta);
        return result;
    }
    *out = meta;
    return 0;
}

void meta_close(struct meta *meta)
{
    if (!meta)
        return;
    /* These calls can only repeat earlier errors, and they close everything regardless. */
    for (size_t i = 0; i < STATEMENT_CAPACITY; i++)
        (void)sqlite3_finalize(meta->statements[i].statement);
    (void)sqlite3_close(meta->db);
    vfs_unregister(&meta->vfs);
    free(meta);
}

/* ---- Changes ---- */

uint64_t *meta_counters(struct meta *meta)
{
    return meta->counters;
}

uint64_t *meta_disk_counters(struct meta *meta, unsigned slot)
{
    return &meta->counters[FIRST_DISK_COUNTER + slot * DISK_COUNTERS];
}

void meta_touch(struct meta *meta)
{
    meta->touched = true;
}

bool meta_has_changes(const struct meta *meta)
{
    return meta->in_transaction || meta->touched;
}

bool meta_wants_commit(struct meta *meta)
{
    ASSERT(pool_lock_is_held(meta));
    /* SQLite does not say how many pages it has changed, but hands them over when asked. */
    if (meta->uncounted_changes >= CHANGES_BETWEEN_COUNTS && !meta->failure) {
        meta->uncounted_changes = 0;
        int status = sqlite3_db_cacheflush(meta->db);
        (void)check_status(meta, status); /* the next query finds the database broken */
    }
    return pages_dirty_count(meta->vfs.pages) > DIRTY_PAGE_LIMIT;
}

uint64_t meta_file_bytes(const struct meta *meta)
{
    return pages_file_bytes(pages_count(meta->vfs.pages));
}

static int save_counters(struct meta *meta)
{
    for (unsigned id = 0; id < COUNTERS; id++) {
        if (meta->counters[id] == meta->stored_counters[id])
            continue;
        TRY(EXECUTE(meta, "REPLACE INTO counters VALUES(?1, ?2)", id, meta->counters[id]));
        meta->stored_counters[id] = meta->counters[id];
    }
    return 0;
}

static int end_transaction(struct meta *meta)
{
    if (meta->failure)
        return -EIO;
    TRY(save_counters(meta));
    if (!meta->in_transaction)
        return 0;
    struct query query = prepare(meta, "COMMIT");
    return query_execute(query);
}

int meta_checkpoint(struct meta *meta)
{
    ASSERT(pool_lock_is_held(meta));
    int result = end_transaction(meta);
    if (result)
        return meta_break(meta, result);
    meta->in_transaction = false;
    meta->touched = false;
    meta->uncounted_changes = 0;
    return 0;
}

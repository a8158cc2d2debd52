/* meta.c: the one SQLite connection, its transaction and its prepared statements. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/base/bytes.h"
#include "fs/meta/query.h"
#include "fs/meta/schema.h"
#include "fs/meta/vfs.h"

enum {
    STATEMENT_SLOTS = 251,
    DIRTY_PAGE_LIMIT = 3072,
    CHANGES_BETWEEN_COUNTS = 1024
};

struct meta {
    struct vfs vfs;
    sqlite3 *db;
    int failure;
    bool in_transaction, touched;
    unsigned uncounted_changes;
    uint64_t counters[COUNTERS], stored_counters[COUNTERS];
    struct {
        const char *sql;
        sqlite3_stmt *statement;
    } statements[STATEMENT_SLOTS];
};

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

/* SQLite may answer any error by dropping the transaction, even one met while reading. */
static int fail(struct meta *meta, int status)
{
    bool memory = (status & 0xff) == SQLITE_NOMEM ||
                  ((status & 0xff) == SQLITE_IOERR && meta->vfs.last_error == -ENOMEM);
    int error = memory ? -ENOMEM : status == SQLITE_INTERRUPT ? -ETIMEDOUT : -EIO;
    return meta->in_transaction ? meta_break(meta, error) : error;
}

static int execute_script(struct meta *meta, const char *sql)
{
    int status = sqlite3_exec(meta->db, sql, NULL, NULL, NULL);
    return status == SQLITE_OK ? 0 : fail(meta, status);
}

static struct query prepare(struct meta *meta, const char *sql)
{
    struct query query = {meta, NULL, meta->failure ? -EIO : 0};
    size_t slot = (uintptr_t)sql % STATEMENT_SLOTS;
    if (query.error)
        return query;
    while (meta->statements[slot].sql && meta->statements[slot].sql != sql)
        slot = (slot + 1) % STATEMENT_SLOTS;
    if (!meta->statements[slot].sql) {
        int status = sqlite3_prepare_v3(meta->db, sql, -1, SQLITE_PREPARE_PERSISTENT,
                                        &meta->statements[slot].statement, NULL);
        if (status == SQLITE_OK)
            meta->statements[slot].sql = sql;
        else
            query.error = fail(meta, status);
    }
    query.statement = meta->statements[slot].statement;
    return query;
}

static int begin(struct meta *meta)
{
    if (meta->in_transaction)
        return 0;
    meta->in_transaction = true;
    return query_execute(prepare(meta, "BEGIN"));
}

static bool has_left_no_trace(const struct query *query, int status)
{
    const struct meta *meta = query->meta;
    return status == SQLITE_INTERRUPT && meta->vfs.last_error == -ETIMEDOUT &&
           pages_reads_give_up(meta->vfs.pages) && sqlite3_stmt_readonly(query->statement) &&
           meta->in_transaction == !sqlite3_get_autocommit(meta->db);
}

static void check(struct query *query, int status)
{
    if (has_left_no_trace(query, status))
        query->error = -ETIMEDOUT;
    else if (status != SQLITE_OK)
        query->error = fail(query->meta, status);
}

struct query query_start(struct meta *meta, const char *sql, const uint64_t *values, size_t count)
{
    struct query query = prepare(meta, sql);
    if (!query.error && !sqlite3_stmt_readonly(query.statement)) {
        query.error = begin(meta);
        meta->uncounted_changes++;
    }
    for (size_t i = 0; i < count && !query.error; i++)
        check(&query, sqlite3_bind_int64(query.statement, (int)i + 1, (sqlite3_int64)values[i]));
    return query;
}

void query_bind(struct query *query, int index, const void *bytes, size_t length)
{
    query->meta->uncounted_changes += (unsigned)(length / 512);
    if (!query->error)
        check(query, sqlite3_bind_blob64(query->statement, index, length ? bytes : "", length,
                                         SQLITE_STATIC));
}

bool query_row(struct query *query)
{
    int status = query->error ? SQLITE_DONE : sqlite3_step(query->statement);
    if (status != SQLITE_ROW && status != SQLITE_DONE)
        check(query, status);
    return status == SQLITE_ROW;
}

int query_end(struct query *query)
{
    int status = sqlite3_reset(query->statement);
    if (!query->error)
        check(query, status);
    return query->error;
}

int query_end_found(struct query *query, bool found)
{
    int result = query_end(query);
    return result || found ? result : -ENOENT;
}

int query_execute(struct query query)
{
    query_row(&query);
    return query_end(&query);
}

int query_changed_rows(struct meta *meta)
{
    return sqlite3_changes(meta->db);
}

int query_value(struct query query, uint64_t *out)
{
    bool found = query_row(&query);
    *out = found ? query_number(&query, 0) : 0;
    return query_end_found(&query, found);
}

uint64_t query_number(const struct query *query, int column)
{
    return (uint64_t)sqlite3_column_int64(query->statement, column);
}

const uint8_t *query_bytes(struct query *query, int column, size_t *length)
{
    const uint8_t *bytes = sqlite3_column_blob(query->statement, column);
    *length = bytes ? (size_t)sqlite3_column_bytes(query->statement, column) : 0;
    if (!bytes && sqlite3_errcode(query->meta->db) == SQLITE_NOMEM)
        check(query, SQLITE_NOMEM);
    return bytes ? bytes : (const uint8_t *)"";
}

void query_string(struct query *query, int column, char *out, size_t size)
{
    size_t length;
    const uint8_t *bytes = query_bytes(query, column, &length);
    query_require(query, length < size && !memchr(bytes, 0, length));
    length = query->error ? 0 : length;
    memcpy(out, bytes, length);
    out[length] = '\0';
}

void query_require(struct query *query, bool condition)
{
    if (!condition && !query->error)
        query->error = -EIO;
}

static int connect(struct meta *meta, struct pages *pages, uint64_t cache_bytes)
{
    char settings[300];
    int status = vfs_register(&meta->vfs, pages);
    if (status == SQLITE_OK)
        status = sqlite3_open_v2("sdfs", &meta->db,
                                 SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_NOMUTEX,
                                 meta->vfs.name);
    /* The schema comes from a disk, so it may not bring code of its own. */
    if (status == SQLITE_OK)
        status = sqlite3_db_config(meta->db, SQLITE_DBCONFIG_ENABLE_TRIGGER, 0, NULL);
    if (status == SQLITE_OK)
        status = sqlite3_db_config(meta->db, SQLITE_DBCONFIG_ENABLE_VIEW, 0, NULL);
    if (status != SQLITE_OK)
        return fail(meta, status);
    /* No journal: the page store makes commits atomic, and nothing is ever rolled back. */
    snprintf(settings, sizeof settings,
             "PRAGMA page_size = %d; PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = OFF;"
             "PRAGMA synchronous = OFF; PRAGMA temp_store = MEMORY; PRAGMA secure_delete = OFF;"
             "PRAGMA trusted_schema = OFF; PRAGMA cache_size = -%" PRIu64,
             SECTOR_BYTES, (uint64_t)(min64(cache_bytes, 1024 * GIB) / KIB));
    return execute_script(meta, settings);
}

static int migrate(struct meta *meta, uint64_t version)
{
    int result = 0;
    for (; version < SCHEMA_VERSION && result == 0; version++) {
        char mark[40];
        snprintf(mark, sizeof mark, "PRAGMA user_version = %" PRIu64, version + 1);
        if ((result = begin(meta)) == 0 &&
            (result = execute_script(meta, schema_steps[version])) == 0)
            result = execute_script(meta, mark);
    }
    return result;
}

static int load_counters(struct meta *meta)
{
    struct query query = prepare(meta, "SELECT id, value FROM counters");
    while (query_row(&query)) {
        uint64_t id = query_number(&query, 0), value = query_number(&query, 1);
        query_require(&query, value < 1ULL << 62);
        if (id < COUNTERS)
            meta->counters[id] = meta->stored_counters[id] = value;
    }
    return query_end(&query);
}

int meta_open(struct pages *pages, uint64_t cache_bytes, struct meta **out, struct problem *problem)
{
    struct meta *meta = calloc(1, sizeof *meta);
    uint64_t version = 0;
    int result = meta ? connect(meta, pages, cache_bytes) : -ENOMEM;
    if (result == 0)
        result = query_value(prepare(meta, "PRAGMA user_version"), &version);
    if (result == 0 && version > SCHEMA_VERSION) {
        meta_close(meta);
        return problem_set(problem, -EPROTONOSUPPORT,
                           "the pool's metadata has schema version %" PRIu64
                           ", which is newer than this sdfs reads (%d); upgrade sdfs",
                           version, SCHEMA_VERSION);
    }
    if (result == 0)
        result = version == 0 && pages_count(pages) ? -EIO : migrate(meta, version);
    if (result == 0)
        result = load_counters(meta);
    if (result)
        meta_close(meta);
    else
        *out = meta;
    return result;
}

void meta_close(struct meta *meta)
{
    if (!meta)
        return;
    /* These repeat old errors, and close everything regardless. */
    for (size_t i = 0; i < STATEMENT_SLOTS; i++)
        (void)sqlite3_finalize(meta->statements[i].statement);
    (void)sqlite3_close(meta->db);
    vfs_unregister(&meta->vfs);
    free(meta);
}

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
    /* SQLite does not say how many pages it has changed, but hands them over when asked. */
    if (meta->uncounted_changes >= CHANGES_BETWEEN_COUNTS && !meta->failure) {
        meta->uncounted_changes = 0;
        int status = sqlite3_db_cacheflush(meta->db);
        if (status != SQLITE_OK)
            fail(meta, status);
    }
    return pages_dirty_count(meta->vfs.pages) > DIRTY_PAGE_LIMIT;
}

uint64_t meta_file_bytes(const struct meta *meta)
{
    return pages_file_bytes(pages_count(meta->vfs.pages));
}

int meta_checkpoint(struct meta *meta)
{
    int result = meta->failure ? -EIO : 0;
    for (unsigned id = 0; id < COUNTERS && result == 0; id++) {
        if (meta->counters[id] == meta->stored_counters[id])
            continue;
        result = EXECUTE(meta, "REPLACE INTO counters VALUES(?1, ?2)", id, meta->counters[id]);
        meta->stored_counters[id] = meta->counters[id];
    }
    if (result == 0 && meta->in_transaction)
        result = query_execute(prepare(meta, "COMMIT"));
    if (result)
        return meta_break(meta, result);
    meta->in_transaction = meta->touched = false;
    meta->uncounted_changes = 0;
    return 0;
}

/* meta.c: opens the database, keeps its counters, and ends its transaction at each checkpoint. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "fs/meta/meta_private.h"
#include "fs/meta/schema.h"

enum {
    DIRTY_PAGE_LIMIT = 3072, /* 12 MiB */
    CHANGES_BETWEEN_COUNTS = 1024
};
#define MOST_CACHE_BYTES (1024 * GIB)

/* ---- Opening and closing ---- */

static int execute_script(struct meta *meta, const char *sql)
{
    int status = sqlite3_exec(meta->db, sql, NULL, NULL, NULL);
    return meta_check_status(meta, status);
}

static int disable_feature(struct meta *meta, int feature)
{
    int status = sqlite3_db_config(meta->db, feature, 0, NULL);
    return meta_check_status(meta, status);
}

static int open_connection(struct meta *meta, struct pages *pages, uint64_t cache_bytes)
{
    int status = vfs_register(&meta->vfs, pages);
    TRY(meta_check_status(meta, status));
    /* The pool lock guards the connection, so SQLite needs no mutex of its own. */
    int flags = SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_NOMUTEX;
    status = sqlite3_open_v2("sdfs", &meta->db, flags, meta->vfs.name);
    TRY(meta_check_status(meta, status));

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
    struct query query = query_prepare(meta, "PRAGMA user_version");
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
        TRY(meta_ensure_transaction(meta));
        TRY(execute_script(meta, schema_steps[version]));
        TRY(execute_script(meta, set_version));
    }
    return 0;
}

static int load_counters(struct meta *meta)
{
    struct query query = query_prepare(meta, "SELECT id, value FROM counters");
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
    ASSERT(meta_pool_lock_is_held(meta));
    /* SQLite does not say how many pages it has changed, but hands them over when asked. */
    if (meta->uncounted_changes >= CHANGES_BETWEEN_COUNTS && !meta->failure) {
        meta->uncounted_changes = 0;
        int status = sqlite3_db_cacheflush(meta->db);
        (void)meta_check_status(meta, status); /* the next query finds the database broken */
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
    struct query query = query_prepare(meta, "COMMIT");
    return query_execute(query);
}

int meta_checkpoint(struct meta *meta)
{
    ASSERT(meta_pool_lock_is_held(meta));
    int result = end_transaction(meta);
    if (result)
        return meta_break(meta, result);
    meta->in_transaction = false;
    meta->touched = false;
    meta->uncounted_changes = 0;
    return 0;
}

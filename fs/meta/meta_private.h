/* meta_private.h: the one SQLite connection, which meta.c opens and query.c runs statements on. No
 * other file sees inside it. */
#pragma once
#include "fs/meta/blocks.h"
#include "fs/meta/query.h"
#include "fs/meta/vfs.h"

enum {
    STATEMENT_CAPACITY = 251 /* a prime, well above the number of statements in this folder */
};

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

/* For assertions. */
static inline bool meta_pool_lock_is_held(const struct meta *meta)
{
    return mutex_is_held(pages_members(meta->vfs.pages)->lock);
}

/* Turns one of SQLite's result codes into 0 or an errno value. SQLite may answer any error by
 * dropping the transaction, even one that it met while reading. So within a transaction, an error
 * breaks the database. */
int meta_check_status(struct meta *meta, int status);
/* Opens the transaction, unless it is open already. */
int meta_ensure_transaction(struct meta *meta);
/* Starts a query without opening the transaction, whatever the statement does. */
struct query query_prepare(struct meta *meta, const char *sql);

/* query.h: runs prepared statements, for the files in this folder that hold SQL. meta.h has the
 * locking and the errors.
 *
 * A query is started, has its blobs bound, gives its rows, and is ended. Its first error is kept
 * and makes the later steps do nothing, so only the result of ending it needs a test. A statement
 * that writes opens the transaction if there is none. */
#pragma once
#include <sqlite3.h>

#include "fs/meta/meta.h"

/* A size, offset or counter that is read from a disk is refused beyond this, so that sums of them
 * cannot overflow. */
#define STORED_NUMBER_LIMIT (1ULL << 62)

struct query {
    struct meta *meta;
    sqlite3_stmt *statement;
    int error;
};

/* ---- Starting ---- */

/* Starts a query, and binds the integers to ?1, ?2 and so on. `sql` must be a literal, as its
 * address finds the prepared statement. So one statement cannot be run twice at once. */
#define QUERY(meta, sql, ...)                                                                      \
    query_start(meta, sql, (const uint64_t[]){__VA_ARGS__},                                        \
                sizeof((const uint64_t[]){__VA_ARGS__}) / sizeof(uint64_t))
/* Starts, runs and ends a statement that gives no rows. */
#define EXECUTE(meta, ...) query_execute(QUERY(meta, __VA_ARGS__))

struct query query_start(struct meta *meta, const char *sql, const uint64_t *values, size_t count);
/* Does the same for a statement that takes no integers. */
struct query query_start_plain(struct meta *meta, const char *sql);
/* These bind a blob to ?index, and borrow its bytes until the query ends. A string is stored
 * without its terminator. */
void query_bind(struct query *query, int index, const void *bytes, size_t length);
void query_bind_string(struct query *query, int index, const char *string);

/* ---- Rows, whose columns count from 0 ---- */

/* Steps to the next row. Returns false at the end, or after an error. */
bool query_row(struct query *query);
uint64_t query_number(const struct query *query, int column);
/* The bytes last until the next row. It never returns NULL. */
const uint8_t *query_bytes(struct query *query, int column, size_t *length);
/* Copies a column as a string, and refuses one that does not fit or holds a zero byte. */
void query_string(struct query *query, int column, char *out, size_t size);
/* Fails the query with -EIO, as its row makes no sense, unless `condition` holds. */
void query_require(struct query *query, bool condition);
/* Fails the query with an error of the caller's own. That does not break the database. */
void query_fail(struct query *query, int error);

/* ---- Ending. Every query must be passed to exactly one of these, which return its error. ---- */

int query_end(struct query *query);
/* Returns -ENOENT if there was no error and no row was `found`. */
int query_end_found(struct query *query, bool found);
/* Runs a statement that gives no rows. */
int query_execute(struct query query);
/* Gives the first column of the first row. With no row it gives 0, and returns -ENOENT. */
int query_value(struct query query, uint64_t *out);

/* Returns how many rows were changed by the latest statement that writes. */
int query_changed_rows(struct meta *meta);

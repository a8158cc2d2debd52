/* query.h: runs prepared statements, for the files in this folder that hold SQL. */
#pragma once
#include <sqlite3.h>

#include "fs/meta/meta.h"

/* The first error sticks, and makes the calls after it do nothing. */
struct query {
    struct meta *meta;
    sqlite3_stmt *statement;
    int error;
};

/* `sql` must be a literal: its address finds the prepared statement. The integers are bound to
 * ?1, ?2 and so on. */
#define QUERY(meta, sql, ...)                                                                      \
    query_start(meta, sql, (const uint64_t[]){__VA_ARGS__},                                        \
                sizeof((const uint64_t[]){__VA_ARGS__}) / sizeof(uint64_t))
#define EXECUTE(meta, ...) query_execute(QUERY(meta, __VA_ARGS__))

struct query query_start(struct meta *meta, const char *sql, const uint64_t *values, size_t count);
/* Borrows the bytes until the query ends. */
void query_bind(struct query *query, int index, const void *bytes, size_t length);
bool query_row(struct query *query);
/* Every query must end. Returns its error. */
int query_end(struct query *query);
/* Ends it, and gives -ENOENT if no row was `found`. */
int query_end_found(struct query *query, bool found);
int query_execute(struct query query);
/* How many rows the latest statement that writes has changed. */
int query_changed_rows(struct meta *meta);
/* Gives the first column of the first row, or -ENOENT. */
int query_value(struct query query, uint64_t *out);

uint64_t query_number(const struct query *query, int column);
/* The bytes last until the next row. Never NULL. */
const uint8_t *query_bytes(struct query *query, int column, size_t *length);
/* Copies a column as a string, and refuses one that does not fit or holds a zero byte. */
void query_string(struct query *query, int column, char *out, size_t size);
/* Marks the row as one that makes no sense, unless `condition` holds. */
void query_require(struct query *query, bool condition);

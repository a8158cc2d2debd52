/* entries.c: the SQL for names in directories. */
#include "fs/meta/entries.h"

#include <string.h>

#include "fs/base/error.h"
#include "fs/meta/query.h"

/* These are in the order of schema.c. */
enum {
    COLUMN_PARENT,
    COLUMN_COOKIE,
    COLUMN_NAME,
    COLUMN_INODE,
    COLUMN_TYPE
};

enum {
    TYPE_MASK = 0xf
};

static bool is_valid_name(const char *name)
{
    return name[0] != '\0' && !strchr(name, '/') && strcmp(name, ".") != 0 &&
           strcmp(name, "..") != 0;
}

/* Steps to the next row. Returns false at the end, or after an error. */
static bool next_entry(struct query *query, struct entry *entry)
{
    if (!query_row(query))
        return false;
    entry->parent = query_number(query, COLUMN_PARENT);
    entry->cookie = query_number(query, COLUMN_COOKIE);
    entry->inode = query_number(query, COLUMN_INODE);
    entry->type = query_number(query, COLUMN_TYPE) & TYPE_MASK;
    query_string(query, COLUMN_NAME, entry->name, sizeof entry->name);
    query_require(query, is_valid_name(entry->name));
    query_require(query, entry->cookie < STORED_NUMBER_LIMIT && entry->inode != 0);
    return !query->error;
}

int entries_find(struct meta *meta, struct entry *entry)
{
    struct query query =
        QUERY(meta, "SELECT * FROM entries WHERE parent = ?1 AND name = ?2", entry->parent);
    query_bind_string(&query, 2, entry->name);
    /* The query borrows the name in `entry`, so the row is read into another. */
    struct entry row;
    bool found = next_entry(&query, &row);
    TRY(query_end_found(&query, found));
    *entry = row;
    return 0;
}

static int write_entry(struct meta *meta, const char *sql, const struct entry *entry)
{
    struct query query = QUERY(meta, sql, entry->parent, entry->cookie, entry->inode, entry->type);
    query_bind_string(&query, 5, entry->name);
    return query_execute(query);
}

int entries_add(struct meta *meta, const struct entry *entry)
{
    return write_entry(meta, "INSERT INTO entries VALUES(?1, ?2, ?5, ?3, ?4)", entry);
}

int entries_update(struct meta *meta, const struct entry *entry)
{
    return write_entry(
        meta,
        "UPDATE entries SET inode = ?3, type = ?4, name = ?5 WHERE parent = ?1 AND cookie = ?2",
        entry);
}

int entries_delete(struct meta *meta, const struct entry *entry)
{
    return EXECUTE(meta, "DELETE FROM entries WHERE parent = ?1 AND cookie = ?2", entry->parent,
                   entry->cookie);
}

/* Ends the query. */
static int visit_rows(struct query *query, entry_visitor *visit, void *context)
{
    struct entry entry;
    int verdict = VISIT_NEXT;
    while (verdict == VISIT_NEXT && next_entry(query, &entry))
        verdict = visit(context, &entry);
    int result = query_end(query);
    return verdict < 0 ? verdict : result;
}

int entries_list(struct meta *meta, uint64_t parent, uint64_t after_cookie, entry_visitor *visit,
                 void *context)
{
    struct query query =
        QUERY(meta, "SELECT * FROM entries WHERE parent = ?1 AND cookie > ?2 ORDER BY cookie",
              parent, after_cookie);
    return visit_rows(&query, visit, context);
}

int entries_of_inode(struct meta *meta, uint64_t inode, const struct entry *after,
                     entry_visitor *visit, void *context)
{
    struct query query = QUERY(meta,
                               "SELECT * FROM entries INDEXED BY entries_by_inode WHERE inode = ?1"
                               " AND (parent, cookie) > (?2, ?3) ORDER BY parent, cookie",
                               inode, after->parent, after->cookie);
    return visit_rows(&query, visit, context);
}

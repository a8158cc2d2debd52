/* entries.c: the SQL for names in directories. */
#include "fs/meta/entries.h"

#include <string.h>

#include "fs/meta/query.h"

static bool read_entry(struct query *query, struct entry *entry)
{
    if (!query_row(query))
        return false;
    entry->parent = query_number(query, 0);
    entry->cookie = query_number(query, 1);
    entry->inode = query_number(query, 3);
    entry->type = query_number(query, 4) & 15;
    query_string(query, 2, entry->name, sizeof entry->name);
    query_require(query, entry->name[0] && !strchr(entry->name, '/') &&
                             strcmp(entry->name, ".") != 0 && strcmp(entry->name, "..") != 0 &&
                             entry->cookie < 1ULL << 62 && entry->inode);
    return !query->error;
}

int entries_find(struct meta *meta, struct entry *entry)
{
    struct entry found;
    struct query query =
        QUERY(meta, "SELECT * FROM entries WHERE parent = ?1 AND name = ?2", entry->parent);
    query_bind(&query, 2, entry->name, strlen(entry->name));
    int result = query_end_found(&query, read_entry(&query, &found));
    if (result == 0)
        *entry = found;
    return result;
}

static int write_entry(struct meta *meta, const char *sql, const struct entry *entry)
{
    struct query query = QUERY(meta, sql, entry->parent, entry->cookie, entry->inode, entry->type);
    query_bind(&query, 5, entry->name, strlen(entry->name));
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

static int visit_rows(struct query query, entry_visitor *visit, void *context)
{
    struct entry entry;
    int stop = 0;
    while (!stop && read_entry(&query, &entry))
        stop = visit(context, &entry);
    int result = query_end(&query);
    return stop < 0 ? stop : result;
}

int entries_list(struct meta *meta, uint64_t parent, uint64_t after_cookie, entry_visitor *visit,
                 void *context)
{
    return visit_rows(
        QUERY(meta, "SELECT * FROM entries WHERE parent = ?1 AND cookie > ?2 ORDER BY cookie",
              parent, after_cookie),
        visit, context);
}

int entries_of_inode(struct meta *meta, uint64_t inode, const struct entry *after,
                     entry_visitor *visit, void *context)
{
    return visit_rows(QUERY(meta,
                            "SELECT * FROM entries INDEXED BY entries_by_inode WHERE inode = ?1"
                            " AND (parent, cookie) > (?2, ?3) ORDER BY parent, cookie",
                            inode, after->parent, after->cookie),
                      visit, context);
}

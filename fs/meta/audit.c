/* audit.c: the rules that the tables must keep among themselves. */
#include "fs/meta/audit.h"

#include <errno.h>

#include "fs/meta/query.h"

/* "+i.id" drops the key's integer affinity, which would keep SQLite from using an index on an
 * untyped column, and so make the audit quadratic. */
#define IN_STRETCH(column) column " >= ?1 AND " column " < ?2"
#define IS_DIRECTORY(mode) mode " >> 12 = 4"
#define IS_UNFINISHED "EXISTS(SELECT 1 FROM unfinished WHERE inode = i.id)"
#define NAMES_OF_INODE "FROM entries INDEXED BY entries_by_inode WHERE inode = +i.id"

/* Each counts the breaches of one rule. */
static const char *const rules[] = {
    /* A file has as many names as links. */
    "SELECT count(*) FROM inodes i WHERE " IN_STRETCH("id") " AND NOT " IS_DIRECTORY(
        "mode") " AND links <> (SELECT count(*) " NAMES_OF_INODE ")",
    /* A directory has one name, in its parent, and a link from each directory in it. */
    "SELECT count(*) FROM inodes i WHERE " IN_STRETCH("id") " AND " IS_DIRECTORY(
        "mode") " AND links > 0 AND (links <> 2 + (SELECT count(*) FROM entries WHERE parent = "
                "+i.id AND type = 4)"
                " OR (id <> 1) <> (SELECT total(1 + (parent <> i.parent)) " NAMES_OF_INODE "))",
    /* An inode with no name is waiting to be reclaimed. */
    "SELECT count(*) FROM inodes i WHERE " IN_STRETCH("id") " AND links = 0 AND NOT " IS_UNFINISHED,
    /* A name leads from a directory to an inode of its type. */
    "SELECT count(*) FROM entries e INDEXED BY entries_by_inode WHERE " IN_STRETCH(
        "inode") " AND NOT (EXISTS(SELECT 1 FROM inodes WHERE id = e.inode AND mode >> 12 = e.type)"
                 " AND EXISTS(SELECT 1 FROM inodes WHERE id = e.parent AND " IS_DIRECTORY(
                     "mode") "))",
    /* An extent lies within its file, in a segment that is alive. */
    "SELECT count(*) FROM extents e WHERE " IN_STRETCH(
        "inode") " AND NOT (EXISTS(SELECT 1 FROM inodes i WHERE id = e.inode"
                 " AND (size >= e.start + e.length OR " IS_UNFINISHED "))"
                 " AND EXISTS(SELECT 1 FROM segments WHERE id = e.segment AND state <> 2))",
    /* A file knows how much it stores. */
    "SELECT count(*) FROM inodes i WHERE " IN_STRETCH(
        "id") " AND stored <> (SELECT total(length) FROM extents WHERE inode = +i.id)",
};

int audit_inodes(struct meta *meta, uint64_t *next, uint64_t *faults, bool *more)
{
    uint64_t end;
    int result = query_value(
        QUERY(meta, "SELECT id FROM inodes WHERE id >= ?1 ORDER BY id LIMIT 1 OFFSET 128", *next),
        &end);
    *more = result == 0 && end > *next;
    if (result && result != -ENOENT)
        return result;
    end = *more ? end : INT64_MAX;
    for (size_t i = 0; i < sizeof rules / sizeof *rules; i++) {
        uint64_t breaches;
        if ((result = query_value(QUERY(meta, rules[i], *next, end), &breaches)))
            return result;
        *faults += breaches;
    }
    *next = end;
    return 0;
}

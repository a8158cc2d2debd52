/* audit.c: the rules that the tables must keep among themselves. */
#include "fs/meta/audit.h"

#include <errno.h>

#include "fs/base/error.h"
#include "fs/meta/query.h"

/* In this SQL, a file's type is `mode >> 12`, which is 4 for a directory. Inode 1 is the top
 * directory, and a segment in state 2 is dead.
 *
 * "+i.id" drops the key's integer affinity. That would keep SQLite from using an index on an
 * untyped column, and so make the audit quadratic. */
#define IS_UNFINISHED "EXISTS(SELECT 1 FROM unfinished WHERE inode = i.id)"
#define FROM_NAMES_OF_INODE "FROM entries INDEXED BY entries_by_inode WHERE inode = +i.id"

/* Each counts the breaches of one rule, among the inode numbers in [?1, ?2). */
static const char *const rules[] = {
    /* A file has as many names as links. */
    "SELECT count(*) FROM inodes i WHERE id >= ?1 AND id < ?2"
    " AND NOT mode >> 12 = 4"
    " AND links <> (SELECT count(*) " FROM_NAMES_OF_INODE ")",

    /* A directory has a link from each directory in it. It has one name, which is in its parent,
     * except that the top directory has none. A name elsewhere counts twice, to spoil the total. */
    "SELECT count(*) FROM inodes i WHERE id >= ?1 AND id < ?2"
    " AND mode >> 12 = 4 AND links > 0"
    " AND (links <> 2 + (SELECT count(*) FROM entries WHERE parent = +i.id AND type = 4)"
    " OR (id <> 1) <> (SELECT total(1 + (parent <> i.parent)) " FROM_NAMES_OF_INODE "))",

    /* An inode with no name is waiting to be reclaimed. */
    "SELECT count(*) FROM inodes i WHERE id >= ?1 AND id < ?2"
    " AND links = 0 AND NOT " IS_UNFINISHED,

    /* A name leads from a directory to an inode of its type. */
    "SELECT count(*) FROM entries e INDEXED BY entries_by_inode WHERE inode >= ?1 AND inode < ?2"
    " AND NOT (EXISTS(SELECT 1 FROM inodes WHERE id = e.inode AND mode >> 12 = e.type)"
    " AND EXISTS(SELECT 1 FROM inodes WHERE id = e.parent AND mode >> 12 = 4))",

    /* An extent lies within its file, in a segment that is not dead. */
    "SELECT count(*) FROM extents e WHERE inode >= ?1 AND inode < ?2"
    " AND NOT (EXISTS(SELECT 1 FROM inodes i WHERE id = e.inode"
    " AND (size >= e.start + e.length OR " IS_UNFINISHED "))"
    " AND EXISTS(SELECT 1 FROM segments WHERE id = e.segment AND state <> 2))",

    /* A file knows how much it stores. */
    "SELECT count(*) FROM inodes i WHERE id >= ?1 AND id < ?2"
    " AND stored <> (SELECT total(length) FROM extents"
    " WHERE inode = +i.id)",
};

/* A batch has 128 inodes. The last one also takes in every higher number, where names or extents
 * may lie that have no inode. */
static int find_end_of_batch(struct meta *meta, uint64_t first, uint64_t *end, bool *more)
{
    struct query query =
        QUERY(meta, "SELECT id FROM inodes WHERE id >= ?1 ORDER BY id LIMIT 1 OFFSET 128", first);
    int result = query_value(query, end);
    /* A damaged table could give its keys out of order, and the audit must still end. */
    *more = result == 0 && *end > first;
    if (!*more)
        *end = INT64_MAX;
    return result == -ENOENT ? 0 : result;
}

int audit_inodes(struct meta *meta, uint64_t *next, uint64_t *faults, bool *more)
{
    uint64_t end;
    TRY(find_end_of_batch(meta, *next, &end, more));
    for (size_t i = 0; i < sizeof rules / sizeof *rules; i++) {
        struct query query = QUERY(meta, rules[i], *next, end);
        uint64_t breaches;
        TRY(query_value(query, &breaches));
        *faults += breaches;
    }
    *next = end;
    return 0;
}

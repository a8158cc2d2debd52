/* inodes.c: the SQL for inodes, link targets and extended attributes. */
#include "fs/meta/inodes.h"

#include <string.h>
#include <sys/stat.h>

#include "fs/base/error.h"
#include "fs/meta/query.h"

/* These are in the order of schema.c. */
enum {
    COLUMN_ID,
    COLUMN_GENERATION,
    COLUMN_MODE,
    COLUMN_UID,
    COLUMN_GID,
    COLUMN_LINKS,
    COLUMN_SIZE,
    COLUMN_STORED,
    COLUMN_PARENT,
    COLUMN_DEVICE,
    COLUMN_HAS_XATTRS,
    COLUMN_ATIME,
    COLUMN_ATIME_NS,
    COLUMN_MTIME,
    COLUMN_MTIME_NS,
    COLUMN_CTIME,
    COLUMN_CTIME_NS
};

enum {
    NS_PER_SECOND = 1000000000
};

/* ---- Inodes ---- */

static struct timespec read_time(struct query *query, int seconds_column, int ns_column)
{
    uint64_t seconds = query_number(query, seconds_column);
    uint64_t ns = query_number(query, ns_column);
    query_require(query, ns < NS_PER_SECOND);
    return (struct timespec){.tv_sec = (time_t)seconds, .tv_nsec = (long)ns};
}

static void read_inode(struct query *query, struct inode_record *out)
{
    *out = (struct inode_record){
        .id = query_number(query, COLUMN_ID),
        .generation = (uint32_t)query_number(query, COLUMN_GENERATION),
        .mode = (uint32_t)query_number(query, COLUMN_MODE),
        .uid = (uint32_t)query_number(query, COLUMN_UID),
        .gid = (uint32_t)query_number(query, COLUMN_GID),
        .links = (uint32_t)query_number(query, COLUMN_LINKS),
        .size = query_number(query, COLUMN_SIZE),
        .stored = query_number(query, COLUMN_STORED),
        .parent = query_number(query, COLUMN_PARENT),
        .device = query_number(query, COLUMN_DEVICE),
        .has_xattrs = query_number(query, COLUMN_HAS_XATTRS) != 0,
    };
    out->atime = read_time(query, COLUMN_ATIME, COLUMN_ATIME_NS);
    out->mtime = read_time(query, COLUMN_MTIME, COLUMN_MTIME_NS);
    out->ctime = read_time(query, COLUMN_CTIME, COLUMN_CTIME_NS);
    query_require(query, out->size <= STORED_NUMBER_LIMIT && out->stored <= STORED_NUMBER_LIMIT);
}

int inodes_load(struct meta *meta, uint64_t id, struct inode_record *out)
{
    struct query query = QUERY(meta, "SELECT * FROM inodes WHERE id = ?1", id);
    bool found = query_row(&query);
    if (found) {
        read_inode(&query, out);
        query_require(&query, out->id == id);
    }
    return query_end_found(&query, found);
}

int inodes_save(struct meta *meta, const struct inode_record *inode)
{
    return EXECUTE(meta, "REPLACE INTO inodes VALUES(?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?)", inode->id,
                   inode->generation, inode->mode, inode->uid, inode->gid, inode->links,
                   inode->size, inode->stored, inode->parent, inode->device, inode->has_xattrs,
                   (uint64_t)inode->atime.tv_sec, (uint64_t)inode->atime.tv_nsec,
                   (uint64_t)inode->mtime.tv_sec, (uint64_t)inode->mtime.tv_nsec,
                   (uint64_t)inode->ctime.tv_sec, (uint64_t)inode->ctime.tv_nsec);
}

static int forget_unfinished(struct meta *meta, uint64_t id)
{
    return EXECUTE(meta, "DELETE FROM unfinished WHERE inode = ?1", id);
}

int inodes_delete(struct meta *meta, const struct inode_record *inode)
{
    TRY(EXECUTE(meta, "DELETE FROM inodes WHERE id = ?1", inode->id));
    if (S_ISLNK(inode->mode))
        TRY(EXECUTE(meta, "DELETE FROM targets WHERE inode = ?1", inode->id));
    if (inode->has_xattrs)
        TRY(EXECUTE(meta, "DELETE FROM xattrs WHERE inode = ?1", inode->id));
    return forget_unfinished(meta, inode->id);
}

int inodes_load_target(struct meta *meta, uint64_t id, char *target, size_t size)
{
    struct query query = QUERY(meta, "SELECT target FROM targets WHERE inode = ?1", id);
    bool found = query_row(&query);
    if (found)
        query_string(&query, 0, target, size);
    return query_end_found(&query, found);
}

int inodes_save_target(struct meta *meta, uint64_t id, const char *target)
{
    struct query query = QUERY(meta, "REPLACE INTO targets VALUES(?1, ?2)", id);
    query_bind_string(&query, 2, target);
    return query_execute(query);
}

int inodes_set_unfinished(struct meta *meta, uint64_t id, bool unfinished)
{
    if (unfinished)
        return EXECUTE(meta, "REPLACE INTO unfinished VALUES(?1)", id);
    return forget_unfinished(meta, id);
}

int inodes_next_unfinished(struct meta *meta, uint64_t from, uint64_t *id)
{
    struct query query =
        QUERY(meta, "SELECT inode FROM unfinished WHERE inode >= ?1 ORDER BY inode", from);
    return query_value(query, id);
}

/* ---- Extended attributes ---- */

int xattrs_load(struct meta *meta, uint64_t id, const char *name, void *value, size_t size,
                size_t *length)
{
    struct query query = QUERY(meta, "SELECT value FROM xattrs WHERE inode = ?1 AND name = ?2", id);
    query_bind_string(&query, 2, name);
    bool found = query_row(&query);
    if (found) {
        const uint8_t *bytes = query_bytes(&query, 0, length);
        if (*length > 0 && *length <= size)
            memcpy(value, bytes, *length);
    }
    return query_end_found(&query, found);
}

int xattrs_save(struct meta *meta, uint64_t id, const char *name, const void *value, size_t length)
{
    struct query query = QUERY(meta, "REPLACE INTO xattrs VALUES(?1, ?2, ?3)", id);
    query_bind_string(&query, 2, name);
    query_bind(&query, 3, value, length);
    return query_execute(query);
}

int xattrs_delete(struct meta *meta, uint64_t id, const char *name)
{
    struct query query = QUERY(meta, "DELETE FROM xattrs WHERE inode = ?1 AND name = ?2", id);
    query_bind_string(&query, 2, name);
    return query_execute(query);
}

int xattrs_list(struct meta *meta, uint64_t id, xattr_visitor *visit, void *context)
{
    struct query query = QUERY(meta, "SELECT name, length(value) FROM xattrs WHERE inode = ?1", id);
    while (query_row(&query)) {
        char name[NAME_MAX + 1];
        query_string(&query, 0, name, sizeof name);
        if (!query.error)
            visit(context, name, (size_t)query_number(&query, 1));
    }
    return query_end(&query);
}

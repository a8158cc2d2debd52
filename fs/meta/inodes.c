/* inodes.c: the SQL for inodes, link targets and extended attributes. */
#include "fs/meta/inodes.h"

#include <string.h>
#include <sys/stat.h>

#include "fs/meta/query.h"

static struct timespec time_at(struct query *query, int column)
{
    uint64_t ns = query_number(query, column + 1);
    query_require(query, ns < 1000000000);
    return (struct timespec){(time_t)query_number(query, column), (long)ns};
}

int inodes_load(struct meta *meta, uint64_t id, struct inode_record *out)
{
    struct query query = QUERY(meta, "SELECT * FROM inodes WHERE id = ?1", id);
    bool found = query_row(&query);
    if (found) {
        *out = (struct inode_record){
            .id = query_number(&query, 0),
            .generation = (uint32_t)query_number(&query, 1),
            .mode = (uint32_t)query_number(&query, 2),
            .uid = (uint32_t)query_number(&query, 3),
            .gid = (uint32_t)query_number(&query, 4),
            .links = (uint32_t)query_number(&query, 5),
            .size = query_number(&query, 6),
            .stored = query_number(&query, 7),
            .parent = query_number(&query, 8),
            .device = query_number(&query, 9),
            .has_xattrs = query_number(&query, 10),
            .atime = time_at(&query, 11),
            .mtime = time_at(&query, 13),
            .ctime = time_at(&query, 15),
        };
        query_require(&query,
                      out->size <= 1ULL << 62 && out->stored <= 1ULL << 62 && out->id == id);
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

int inodes_delete(struct meta *meta, const struct inode_record *inode)
{
    int result = EXECUTE(meta, "DELETE FROM inodes WHERE id = ?1", inode->id);
    if (result == 0 && S_ISLNK(inode->mode))
        result = EXECUTE(meta, "DELETE FROM targets WHERE inode = ?1", inode->id);
    if (result == 0 && inode->has_xattrs)
        result = EXECUTE(meta, "DELETE FROM xattrs WHERE inode = ?1", inode->id);
    return result ? result : inodes_set_unfinished(meta, inode->id, false);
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
    query_bind(&query, 2, target, strlen(target));
    return query_execute(query);
}

int inodes_set_unfinished(struct meta *meta, uint64_t id, bool unfinished)
{
    return unfinished ? EXECUTE(meta, "REPLACE INTO unfinished VALUES(?1)", id)
                      : EXECUTE(meta, "DELETE FROM unfinished WHERE inode = ?1", id);
}

int inodes_next_unfinished(struct meta *meta, uint64_t from, uint64_t *id)
{
    return query_value(
        QUERY(meta, "SELECT inode FROM unfinished WHERE inode >= ?1 ORDER BY inode", from), id);
}

int xattrs_load(struct meta *meta, uint64_t id, const char *name, void *value, size_t size,
                size_t *length)
{
    struct query query = QUERY(meta, "SELECT value FROM xattrs WHERE inode = ?1 AND name = ?2", id);
    query_bind(&query, 2, name, strlen(name));
    bool found = query_row(&query);
    if (found) {
        const uint8_t *bytes = query_bytes(&query, 0, length);
        if (*length && *length <= size)
            memcpy(value, bytes, *length);
    }
    return query_end_found(&query, found);
}

int xattrs_save(struct meta *meta, uint64_t id, const char *name, const void *value, size_t length)
{
    struct query query = QUERY(meta, "REPLACE INTO xattrs VALUES(?1, ?2, ?3)", id);
    query_bind(&query, 2, name, strlen(name));
    query_bind(&query, 3, value, length);
    return query_execute(query);
}

int xattrs_delete(struct meta *meta, uint64_t id, const char *name)
{
    struct query query = QUERY(meta, "DELETE FROM xattrs WHERE inode = ?1 AND name = ?2", id);
    query_bind(&query, 2, name, strlen(name));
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

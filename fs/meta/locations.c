/* locations.c: the SQL for where disks were last seen. */
#include <errno.h>
#include <string.h>

#include "fs/meta/query.h"

int meta_load_locations(struct meta *meta, struct members *members)
{
    struct query query = query_start(meta, "SELECT slot, path, mount_point FROM disks", NULL, 0);
    while (query_row(&query)) {
        char path[PATH_MAX], mount_point[PATH_MAX];
        uint64_t slot = query_number(&query, 0);
        query_string(&query, 1, path, sizeof path);
        query_string(&query, 2, mount_point, sizeof mount_point);
        if (slot >= MAX_DISKS || !members->root.members[slot].id || members->slots[slot].path)
            continue;
        struct member *member = &members->slots[slot];
        if (!(member->mount_point = strdup(mount_point)) || !(member->path = strdup(path)))
            query.error = -ENOMEM;
    }
    return query_end(&query);
}

int meta_save_location(struct meta *meta, unsigned slot, const struct member *member)
{
    if (!member->path)
        return EXECUTE(meta, "DELETE FROM disks WHERE slot = ?1", slot);
    struct query query = QUERY(meta, "REPLACE INTO disks VALUES(?1, ?2, ?3)", slot);
    query_bind(&query, 2, member->path, strlen(member->path));
    query_bind(&query, 3, member->mount_point, strlen(member->mount_point));
    return query_execute(query);
}

int meta_save_retired(struct meta *meta, uint64_t id, const char *path)
{
    struct query query = QUERY(meta, "REPLACE INTO retired VALUES(?1, ?2)", id);
    query_bind(&query, 2, path, strlen(path));
    return query_execute(query);
}

int meta_find_retired(struct meta *meta, uint64_t id, const char *path)
{
    struct query query = QUERY(meta, "SELECT id FROM retired WHERE id = ?1 OR path = ?2", id);
    query_bind(&query, 2, path, strlen(path));
    return query_value(query, &id);
}

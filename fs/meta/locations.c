/* locations.c: the SQL for where disks were last seen. */
#include <errno.h>
#include <string.h>

#include "fs/meta/query.h"

static int set_location(struct member *member, const char *path, const char *mount_point)
{
    /* The path goes last, as a member that has one must have a mount point too. */
    member->mount_point = strdup(mount_point);
    if (!member->mount_point)
        return -ENOMEM;
    member->path = strdup(path);
    return member->path ? 0 : -ENOMEM;
}

int meta_load_locations(struct meta *meta, struct members *members)
{
    struct query query = query_start_plain(meta, "SELECT slot, path, mount_point FROM disks");
    while (query_row(&query)) {
        char path[PATH_MAX];
        char mount_point[PATH_MAX];
        uint64_t slot = query_number(&query, 0);
        query_string(&query, 1, path, sizeof path);
        query_string(&query, 2, mount_point, sizeof mount_point);
        bool is_member = slot < MAX_DISKS && members->root.members[slot].id != 0;
        if (!is_member || members->slots[slot].path)
            continue;
        int result = set_location(&members->slots[slot], path, mount_point);
        if (result)
            query_fail(&query, result);
    }
    return query_end(&query);
}

int meta_save_location(struct meta *meta, unsigned slot, const struct member *member)
{
    if (!member->path)
        return EXECUTE(meta, "DELETE FROM disks WHERE slot = ?1", slot);
    struct query query = QUERY(meta, "REPLACE INTO disks VALUES(?1, ?2, ?3)", slot);
    query_bind_string(&query, 2, member->path);
    query_bind_string(&query, 3, member->mount_point);
    return query_execute(query);
}

int meta_save_retired(struct meta *meta, const struct root_member *record,
                      const struct member *member)
{
    struct query query = QUERY(meta, "REPLACE INTO retired VALUES(?1, ?4, ?2, ?3, ?5)", record->id,
                               record->last.epoch, record->last.generation);
    query_bind_string(&query, 4, member->path ? member->path : "");
    query_bind_string(&query, 5, member->path ? member->mount_point : "");
    return query_execute(query);
}

int meta_retired_mount_point(struct meta *meta, const char *path, char out[PATH_MAX])
{
    struct query query = query_start_plain(
        meta, "SELECT mount_point FROM retired WHERE path = ?1 AND mount_point IS NOT NULL "
              "ORDER BY length(mount_point) DESC");
    query_bind_string(&query, 1, path);
    out[0] = '\0';
    if (query_row(&query))
        query_string(&query, 0, out, PATH_MAX);
    return query_end(&query);
}

int meta_retired_was_sent(struct meta *meta, uint64_t id, struct version version, bool *was_sent)
{
    struct query query =
        QUERY(meta, "SELECT epoch, generation, epoch IS NULL FROM retired WHERE id = ?1", id);
    *was_sent = false;
    if (query_row(&query)) {
        struct version last = {.epoch = query_number(&query, 0),
                               .generation = query_number(&query, 1)};
        bool is_unknown = query_number(&query, 2) != 0;
        *was_sent = is_unknown || version_compare(last, version) >= 0;
    }
    return query_end(&query);
}

int meta_find_retired(struct meta *meta, uint64_t id, const char *path)
{
    struct query query = QUERY(meta, "SELECT id FROM retired WHERE id = ?1 OR path = ?2", id);
    query_bind_string(&query, 2, path);
    uint64_t unused;
    return query_value(query, &unused);
}

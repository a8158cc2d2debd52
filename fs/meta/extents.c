/* extents.c: the SQL for extents. */
#include "fs/meta/extents.h"

#include "fs/base/bytes.h"
#include "fs/meta/query.h"

static bool read_extent(struct query *query, struct extent *out)
{
    if (!query_row(query))
        return false;
    *out = (struct extent){query_number(query, 0), query_number(query, 1), query_number(query, 2),
                           query_number(query, 3), query_number(query, 4)};
    query_require(query, out->start < 1ULL << 62 && out->position < SEGMENT_POSITION_LIMIT &&
                             out->length > 0 && out->length < SEGMENT_POSITION_LIMIT);
    return !query->error;
}

int extents_in_file(struct meta *meta, uint64_t inode, uint64_t start, uint64_t end,
                    struct extent *out, int limit)
{
    struct query before =
        QUERY(meta, "SELECT * FROM extents WHERE inode = ?1 AND start <= ?2 ORDER BY start DESC",
              inode, start);
    int count = read_extent(&before, out) && extent_end(out) > start;
    int result = query_end(&before);
    if (result || count == limit || (count && extent_end(out) >= end))
        return result ? result : count;

    struct query rest = QUERY(
        meta, "SELECT * FROM extents WHERE inode = ?1 AND start > ?2 AND start < ?3 ORDER BY start",
        inode, start, end);
    for (; count < limit && read_extent(&rest, &out[count]); count++)
        query_require(&rest, out[count].start > start && out[count].start < end &&
                                 (count == 0 || out[count].start >= extent_end(&out[count - 1])));
    result = query_end(&rest);
    return result ? result : count;
}

static struct query start_segment_scan(struct meta *meta, const struct extent *after,
                                       uint64_t end_position)
{
    return QUERY(meta,
                 "SELECT * FROM extents INDEXED BY extents_by_segment WHERE segment = ?1"
                 " AND (position, inode, start) > (?2, ?3, ?4) AND position < ?5"
                 " ORDER BY position, inode, start",
                 after->segment, after->position, after->inode, after->start, end_position);
}

int extents_in_segment(struct meta *meta, const struct extent *after, uint64_t end_position,
                       struct extent *out, int limit)
{
    struct query query = start_segment_scan(meta, after, end_position);
    int count = 0;
    while (count < limit && read_extent(&query, &out[count]))
        count++;
    int result = query_end(&query);
    return result ? result : count;
}

int extents_add(struct meta *meta, const struct extent *extent)
{
    return EXECUTE(meta, "INSERT INTO extents VALUES(?1, ?2, ?3, ?4, ?5)", extent->inode,
                   extent->start, extent->length, extent->segment, extent->position);
}

int extents_set_length(struct meta *meta, const struct extent *extent)
{
    return EXECUTE(meta, "UPDATE extents SET length = ?3 WHERE inode = ?1 AND start = ?2",
                   extent->inode, extent->start, extent->length);
}

int extents_delete(struct meta *meta, const struct extent *extent)
{
    return EXECUTE(meta, "DELETE FROM extents WHERE inode = ?1 AND start = ?2", extent->inode,
                   extent->start);
}

int extents_count_live(struct meta *meta, uint64_t segment, uint64_t *live, bool *shared)
{
    struct extent extent = {.segment = segment};
    struct query query = start_segment_scan(meta, &extent, INT64_MAX);
    uint64_t covered_to = 0;
    *live = 0;
    *shared = false;
    while (read_extent(&query, &extent)) {
        uint64_t end = extent.position + extent.length;
        *shared |= extent.position < covered_to;
        *live += saturating_sub(end, max64(extent.position, covered_to));
        covered_to = max64(covered_to, end);
    }
    return query_end(&query);
}

int extents_count_beyond(struct meta *meta, uint64_t segment, uint64_t end_position,
                         uint64_t *count)
{
    return query_value(QUERY(meta,
                             "SELECT count(*) FROM extents INDEXED BY extents_by_segment"
                             " WHERE segment = ?1 AND position + length > ?2",
                             segment, end_position),
                       count);
}

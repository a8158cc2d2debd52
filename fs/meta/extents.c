/* extents.c: the SQL for extents. */
#include "fs/meta/extents.h"

#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "fs/meta/query.h"

/* These are in the order of schema.c. */
enum {
    COLUMN_INODE,
    COLUMN_START,
    COLUMN_LENGTH,
    COLUMN_SEGMENT,
    COLUMN_POSITION
};

/* Steps to the next row. Returns false at the end, or after an error. */
static bool next_extent(struct query *query, struct extent *out)
{
    if (!query_row(query))
        return false;
    *out = (struct extent){
        .inode = query_number(query, COLUMN_INODE),
        .start = query_number(query, COLUMN_START),
        .length = query_number(query, COLUMN_LENGTH),
        .segment = query_number(query, COLUMN_SEGMENT),
        .position = query_number(query, COLUMN_POSITION),
    };
    query_require(query, out->start < STORED_NUMBER_LIMIT);
    query_require(query, out->position < SEGMENT_POSITION_LIMIT);
    query_require(query, out->length > 0 && out->length < SEGMENT_POSITION_LIMIT);
    return !query->error;
}

static int find_extent_covering(struct meta *meta, uint64_t inode, uint64_t offset,
                                struct extent *out, bool *found)
{
    struct query query =
        QUERY(meta, "SELECT * FROM extents WHERE inode = ?1 AND start <= ?2 ORDER BY start DESC",
              inode, offset);
    bool has_row = next_extent(&query, out);
    *found = has_row && extent_end(out) > offset;
    return query_end(&query);
}

int extents_in_file(struct meta *meta, uint64_t inode, uint64_t start, uint64_t end,
                    struct extent *out, int limit)
{
    bool start_is_covered;
    TRY(find_extent_covering(meta, inode, start, &out[0], &start_is_covered));
    int count = start_is_covered ? 1 : 0;
    if (count == limit || (start_is_covered && extent_end(&out[0]) >= end))
        return count;

    struct query query = QUERY(
        meta, "SELECT * FROM extents WHERE inode = ?1 AND start > ?2 AND start < ?3 ORDER BY start",
        inode, start, end);
    while (count < limit && next_extent(&query, &out[count])) {
        /* Callers rely on these, and a damaged table could give any rows. */
        query_require(&query, out[count].start > start && out[count].start < end);
        if (count > 0)
            query_require(&query, out[count].start >= extent_end(&out[count - 1]));
        count++;
    }
    TRY(query_end(&query));
    return count;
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
    while (count < limit && next_extent(&query, &out[count]))
        count++;
    TRY(query_end(&query));
    return count;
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
    while (next_extent(&query, &extent)) {
        uint64_t end = extent.position + extent.length;
        if (extent.position < covered_to)
            *shared = true;
        *live += saturating_sub(end, max64(extent.position, covered_to));
        covered_to = max64(covered_to, end);
    }
    return query_end(&query);
}

int extents_count_beyond(struct meta *meta, uint64_t segment, uint64_t end_position,
                         uint64_t *count)
{
    struct query query = QUERY(meta,
                               "SELECT count(*) FROM extents INDEXED BY extents_by_segment"
                               " WHERE segment = ?1 AND position + length > ?2",
                               segment, end_position);
    return query_value(query, count);
}

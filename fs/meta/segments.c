/* segments.c: the SQL for segments and placements. */
#include "fs/meta/segments.h"

#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "fs/meta/query.h"

/* These are in the order of schema.c. */
enum {
    COLUMN_ID,
    COLUMN_SALT,
    COLUMN_CODE,
    COLUMN_PARITY,
    COLUMN_STRIPE_ROWS,
    COLUMN_INCOMPLETE,
    COLUMN_STATE,
    COLUMN_HEALTH,
    COLUMN_SHARED,
    COLUMN_LIVE,
    COLUMN_FILL,
    COLUMN_WRITTEN,
    COLUMN_VERIFIED,
    COLUMN_PASS,
    COLUMN_DISKS,
    COLUMN_RUNS,
    COLUMN_DAMAGED
};

enum {
    RUN_BYTES = 2 /* in the blob that lists the rows of each run */
};

/* Fails the query if the number is higher. What it returns is within the limit even then. */
static uint64_t number_up_to(struct query *query, int column, uint64_t limit)
{
    uint64_t value = query_number(query, column);
    query_require(query, value <= limit);
    return min64(value, limit);
}

/* ---- Segments ---- */

static void read_segment(struct query *query, struct segment_record *out)
{
    out->id = query_number(query, COLUMN_ID);
    out->salt = query_number(query, COLUMN_SALT);
    out->shape.code = (enum code_kind)number_up_to(query, COLUMN_CODE, CODE_KINDS - 1);
    out->shape.parity = (unsigned)number_up_to(query, COLUMN_PARITY, MAX_PARITY);
    out->shape.rows = (unsigned)number_up_to(query, COLUMN_STRIPE_ROWS, UINT16_MAX);
    out->incomplete = (uint32_t)number_up_to(query, COLUMN_INCOMPLETE, UINT32_MAX);
    out->damaged = (uint32_t)number_up_to(query, COLUMN_DAMAGED, UINT32_MAX);
    out->state = (enum segment_state)number_up_to(query, COLUMN_STATE, SEGMENT_DEAD);
    out->health = (enum segment_health)number_up_to(query, COLUMN_HEALTH, SEGMENT_HAS_LOSS);
    out->shared = query_number(query, COLUMN_SHARED) != 0;
    out->live_bytes = number_up_to(query, COLUMN_LIVE, INT64_MAX);
    out->fill = (unsigned)number_up_to(query, COLUMN_FILL, FULL_FILL);
    out->written_at = (int64_t)number_up_to(query, COLUMN_WRITTEN, INT64_MAX);
    out->verified_at = (int64_t)number_up_to(query, COLUMN_VERIFIED, INT64_MAX);
    out->verified_pass = query_number(query, COLUMN_PASS);

    size_t width, run_bytes;
    const uint8_t *slots = query_bytes(query, COLUMN_DISKS, &width);
    const uint8_t *runs = query_bytes(query, COLUMN_RUNS, &run_bytes);
    query_require(query, width <= MAX_WIDTH);
    query_require(query, run_bytes <= MAX_RUNS * RUN_BYTES && run_bytes % RUN_BYTES == 0);
    if (query->error)
        return;
    out->shape.width = (unsigned)width;
    memcpy(out->slots, slots, width);
    out->run_count = (unsigned)run_bytes / RUN_BYTES;
    for (unsigned i = 0; i < out->run_count; i++)
        out->run_rows[i] = le16_get(runs + i * RUN_BYTES);
}

int segments_load(struct meta *meta, uint64_t id, struct segment_record *out)
{
    struct query query = QUERY(meta, "SELECT * FROM segments WHERE id = ?1", id);
    bool found = query_row(&query);
    if (found)
        read_segment(&query, out);
    return query_end_found(&query, found);
}

/* Runs `sql` with every column bound, in order, from ?1 on. */
static int write_segment(struct meta *meta, const char *sql, const struct segment_record *segment,
                         const uint8_t *runs)
{
    struct query query =
        QUERY(meta, sql, segment->id, segment->salt, segment->shape.code, segment->shape.parity,
              segment->shape.rows, segment->incomplete, segment->state, segment->health,
              segment->shared, segment->live_bytes, segment->fill, (uint64_t)segment->written_at,
              (uint64_t)segment->verified_at, segment->verified_pass, 0, 0, segment->damaged);
    /* The zeros only keep the places of these two. */
    query_bind(&query, COLUMN_DISKS + 1, segment->slots, segment->shape.width);
    query_bind(&query, COLUMN_RUNS + 1, runs, segment->run_count * RUN_BYTES);
    return query_execute(query);
}

int segments_save(struct meta *meta, const struct segment_record *segment)
{
    /* Setting the state, even to what it is, would add a page of its index to every commit. */
    static const char update[] =
        "UPDATE segments SET incomplete = ?6, health = ?8, shared = ?9, live = ?10, fill = ?11,"
        " written = ?12, verified = ?13, pass = ?14, disks = ?15, runs = ?16, damaged = ?17"
        " WHERE id = ?1 AND state = ?7";
    static const char replace[] = "REPLACE INTO segments VALUES(?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?)";
    uint8_t runs[MAX_RUNS * RUN_BYTES];
    for (unsigned i = 0; i < segment->run_count; i++)
        le16_put(runs + i * RUN_BYTES, segment->run_rows[i]);
    TRY(write_segment(meta, update, segment, runs));
    if (query_changed_rows(meta) > 0)
        return 0;
    /* The segment has no record yet, or its state has changed. */
    return write_segment(meta, replace, segment, runs);
}

int segments_delete(struct meta *meta, uint64_t id)
{
    return EXECUTE(meta, "DELETE FROM segments WHERE id = ?1", id);
}

int segments_next(struct meta *meta, uint64_t from, uint64_t *id)
{
    struct query query = QUERY(meta, "SELECT id FROM segments WHERE id >= ?1 ORDER BY id", from);
    return query_value(query, id);
}

int segments_next_open_or_dead(struct meta *meta, uint64_t from, uint64_t *id)
{
    struct query query = QUERY(meta,
                               "SELECT id FROM segments INDEXED BY segments_in_transit"
                               " WHERE state <> 1 AND id >= ?1 ORDER BY id LIMIT 1",
                               from);
    return query_value(query, id);
}

int segments_emptiest(struct meta *meta, uint64_t *ids, int limit)
{
    struct query query =
        query_start_plain(meta, "SELECT id FROM segments INDEXED BY segments_by_fill"
                                " WHERE state = 1 AND health < 2 ORDER BY fill");
    int count = 0;
    while (count < limit && query_row(&query)) {
        ids[count] = query_number(&query, 0);
        count++;
    }
    TRY(query_end(&query));
    return count;
}

/* ---- Placements ---- */

/* These are in the order of schema.c. */
enum {
    PLACEMENT_DISKS,
    PLACEMENT_COMPLETE,
    PLACEMENT_DAMAGED,
    PLACEMENT_NEEDED,
    PLACEMENT_HEALTH,
    PLACEMENT_SEGMENTS
};

int placements_adjust(struct meta *meta, const struct placement *placement, int change)
{
    TRY(EXECUTE(meta,
                "INSERT INTO placements VALUES(?1, ?2, ?3, ?4, ?5, ?6)"
                " ON CONFLICT DO UPDATE SET segments = segments + ?6",
                placement->disks, placement->complete, placement->damaged, placement->needed,
                placement->health, (uint64_t)change));
    if (change > 0)
        return 0;
    return EXECUTE(meta,
                   "DELETE FROM placements WHERE disks = ?1 AND complete = ?2 AND damaged = ?3"
                   " AND needed = ?4 AND health = ?5 AND segments <= 0",
                   placement->disks, placement->complete, placement->damaged, placement->needed,
                   placement->health);
}

int placements_list(struct meta *meta, placement_visitor *visit, void *context)
{
    struct query query = query_start_plain(meta, "SELECT * FROM placements");
    while (query_row(&query)) {
        struct placement placement = {
            .disks = query_number(&query, PLACEMENT_DISKS),
            .complete = query_number(&query, PLACEMENT_COMPLETE),
            .damaged = query_number(&query, PLACEMENT_DAMAGED),
        };
        placement.needed = (unsigned)number_up_to(&query, PLACEMENT_NEEDED, MAX_WIDTH);
        placement.health =
            (enum segment_health)number_up_to(&query, PLACEMENT_HEALTH, SEGMENT_HAS_LOSS);
        visit(context, &placement, query_number(&query, PLACEMENT_SEGMENTS));
    }
    return query_end(&query);
}

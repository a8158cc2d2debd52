/* segments.c: the SQL for segments and placements. */
#include "fs/meta/segments.h"

#include "fs/base/bytes.h"
#include "fs/meta/query.h"

static uint64_t number_up_to(struct query *query, int column, uint64_t limit)
{
    uint64_t value = query_number(query, column);
    query_require(query, value <= limit);
    return min64(value, limit);
}

static void read_segment(struct query *query, struct segment_record *out)
{
    size_t width, run_bytes;
    out->id = query_number(query, 0);
    out->salt = query_number(query, 1);
    out->shape.code = (enum code_kind)number_up_to(query, 2, CODE_KINDS - 1);
    out->shape.parity = (unsigned)number_up_to(query, 3, MAX_PARITY);
    out->shape.rows = (unsigned)number_up_to(query, 4, UINT16_MAX);
    out->incomplete = (uint32_t)number_up_to(query, 5, UINT32_MAX);
    out->state = (enum segment_state)number_up_to(query, 6, SEGMENT_DEAD);
    out->health = (enum segment_health)number_up_to(query, 7, SEGMENT_HAS_LOSS);
    out->shared = query_number(query, 8);
    out->live_bytes = number_up_to(query, 9, INT64_MAX);
    out->fill = (unsigned)number_up_to(query, 10, FULL_FILL);
    out->written_at = (int64_t)number_up_to(query, 11, INT64_MAX);
    out->verified_at = (int64_t)number_up_to(query, 12, INT64_MAX);
    out->verified_pass = query_number(query, 13);

    const uint8_t *slots = query_bytes(query, 14, &width);
    const uint8_t *runs = query_bytes(query, 15, &run_bytes);
    query_require(query, width <= MAX_WIDTH && run_bytes <= 2 * MAX_RUNS && run_bytes % 2 == 0);
    if (query->error)
        return;
    out->shape.width = (unsigned)width;
    memcpy(out->slots, slots, width);
    out->run_count = (unsigned)run_bytes / 2;
    for (unsigned i = 0; i < out->run_count; i++)
        out->run_rows[i] = le16_get(runs + 2 * i);
}

int segments_load(struct meta *meta, uint64_t id, struct segment_record *out)
{
    struct query query = QUERY(meta, "SELECT * FROM segments WHERE id = ?1", id);
    bool found = query_row(&query);
    if (found)
        read_segment(&query, out);
    return query_end_found(&query, found);
}

static struct query bind_segment(struct meta *meta, const char *sql,
                                 const struct segment_record *segment, const uint8_t *runs)
{
    struct query query =
        QUERY(meta, sql, segment->id, segment->salt, segment->shape.code, segment->shape.parity,
              segment->shape.rows, segment->incomplete, segment->state, segment->health,
              segment->shared, segment->live_bytes, segment->fill, (uint64_t)segment->written_at,
              (uint64_t)segment->verified_at, segment->verified_pass);
    query_bind(&query, 15, segment->slots, segment->shape.width);
    query_bind(&query, 16, runs, 2 * segment->run_count);
    return query;
}

int segments_save(struct meta *meta, const struct segment_record *segment)
{
    /* Setting the state, even to what it is, would add a page of its index to every commit. */
    static const char update[] =
        "UPDATE segments SET incomplete = ?6, health = ?8, shared = ?9, live = ?10, fill = ?11,"
        " written = ?12, verified = ?13, pass = ?14, disks = ?15, runs = ?16"
        " WHERE id = ?1 AND state = ?7";
    static const char replace[] = "REPLACE INTO segments VALUES(?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?)";
    uint8_t runs[2 * MAX_RUNS];
    for (unsigned i = 0; i < segment->run_count; i++)
        le16_put(runs + 2 * i, segment->run_rows[i]);
    int result = query_execute(bind_segment(meta, update, segment, runs));
    if (result || query_changed_rows(meta))
        return result;
    return query_execute(bind_segment(meta, replace, segment, runs));
}

int segments_delete(struct meta *meta, uint64_t id)
{
    return EXECUTE(meta, "DELETE FROM segments WHERE id = ?1", id);
}

int segments_next(struct meta *meta, uint64_t from, uint64_t *id)
{
    return query_value(QUERY(meta, "SELECT id FROM segments WHERE id >= ?1 ORDER BY id", from), id);
}

int segments_next_open_or_dead(struct meta *meta, uint64_t from, uint64_t *id)
{
    return query_value(QUERY(meta,
                             "SELECT id FROM segments INDEXED BY segments_in_transit"
                             " WHERE state <> 1 AND id >= ?1 ORDER BY id LIMIT 1",
                             from),
                       id);
}

int segments_emptiest(struct meta *meta, uint64_t *ids, int limit)
{
    struct query query = query_start(meta,
                                     "SELECT id FROM segments INDEXED BY segments_by_fill"
                                     " WHERE state = 1 AND health < 2 ORDER BY fill",
                                     NULL, 0);
    int count = 0;
    while (count < limit && query_row(&query))
        ids[count++] = query_number(&query, 0);
    int result = query_end(&query);
    return result ? result : count;
}

int placements_adjust(struct meta *meta, const struct placement *placement, int change)
{
    int result = EXECUTE(meta,
                         "INSERT INTO placements VALUES(?1, ?2, ?3, ?4, ?5)"
                         " ON CONFLICT DO UPDATE SET segments = segments + ?5",
                         placement->disks, placement->sound, placement->needed, placement->health,
                         (uint64_t)change);
    if (result || change > 0)
        return result;
    return EXECUTE(meta,
                   "DELETE FROM placements WHERE disks = ?1 AND sound = ?2 AND needed = ?3"
                   " AND health = ?4 AND segments <= 0",
                   placement->disks, placement->sound, placement->needed, placement->health);
}

int placements_list(struct meta *meta, placement_visitor *visit, void *context)
{
    struct query query = query_start(meta, "SELECT * FROM placements", NULL, 0);
    while (query_row(&query)) {
        struct placement placement = {
            query_number(&query, 0), query_number(&query, 1),
            (unsigned)number_up_to(&query, 2, MAX_WIDTH),
            (enum segment_health)number_up_to(&query, 3, SEGMENT_HAS_LOSS)};
        visit(context, &placement, query_number(&query, 4));
    }
    return query_end(&query);
}

/* outcome.c: decides what the verification of a segment has shown of each column. */
#include "fs/upkeep/outcome.h"

#include "fs/base/error.h"
#include "fs/members/gate.h"
#include "fs/pool/state.h"
#include "fs/pool/status.h"

/* ---- Columns ---- */

static uint64_t bad_sectors_left(const struct column *column)
{
    return column->failed ? column->bad : column->bad - column->written_bad;
}

static bool has_answered(const struct check *check, unsigned index)
{
    return check->view.disks[index] && !check->columns[index].late;
}

static void set_column_bit(uint32_t *columns, unsigned index, bool value)
{
    *columns = value ? *columns | column_bit(index) : *columns & ~column_bit(index);
}

/* Records what was seen of a column on the disk where it is now. A copy that went to a successor
 * has repaired nothing there. */
static void record_column(const struct check *check, struct segment *segment, unsigned index)
{
    const struct column *column = &check->columns[index];
    struct segment_record *record = &segment->record;
    /* While it is incomplete, the gate keeps the disk that has its rescued sectors. */
    if (column->rescued && check->view.disks[index] && !segment->active)
        set_column_bit(&record->incomplete, index, true);
    if (!has_answered(check, index))
        return; /* what was known of it still holds */
    /* A rewrite does not show that a sector which could not be read can be now. */
    bool may_be_mended = !column->successor && !column_is_unreadable(column);
    uint64_t left = may_be_mended ? bad_sectors_left(column) : column->bad;
    if (left > 0 || !column->failed)
        set_column_bit(&record->damaged, index, left > 0);
    /* An active segment may have runs that this check has not seen. */
    if (segment->active)
        return;

    bool is_repaired =
        check->repair && may_be_mended && !column->failed && has_bit(check->view.writable, index);
    /* A read that fails does not show that the column lacks its sectors. */
    bool is_mostly_wrong = saturating_sub(column->bad, column->unseen) > segment->rows / 2;
    if (is_repaired || is_mostly_wrong)
        set_column_bit(&record->incomplete, index, !is_repaired);
}

/* Returns the members whose columns have just been read whole, or repaired. */
static uint64_t proved_members(const struct check *check, const struct segment *segment)
{
    const struct segment_record *record = &segment->record;
    uint64_t proved = 0;
    for (unsigned index = 0; index < record->shape.width; index++)
        if (has_answered(check, index) && !check->columns[index].failed &&
            !has_bit(record->damaged, index))
            proved |= bit(record->slots[index]);
    return proved & members_not_known_bad(check->upkeep->pool->members);
}

/* Asks the gate whether a column may leave its disk for its heir. */
static bool may_move(const struct check *check, const struct segment *segment, unsigned index)
{
    const struct column *column = &check->columns[index];
    uint64_t old = bit(segment->record.slots[index]);
    struct data_move move = {.from = segment_placement(segment)};
    move.to = (struct placement){
        .disks = (move.from.disks & ~old) | bit(column->heir),
        .needed = move.from.needed,
    };
    if (column->successor) {
        /* The other columns stay as they are, so only the heir's needs proof. */
        move.to.complete = move.to.disks;
        move.proved = column->failed ? move.to.disks & ~bit(column->heir) : move.to.disks;
        move.target = (int)segment->record.shape.parity;
    } else {
        /* The heir is absent, so the other columns must make up for this one. */
        move.to.complete = move.from.complete & ~old;
        move.proved = proved_members(check, segment);
        move.target = (int)check->upkeep->pool->members->root.shape.parity - 1;
    }
    return gate_allows_move(&move);
}

static void move_column(const struct check *check, struct segment *segment, unsigned index)
{
    const struct column *column = &check->columns[index];
    segment_move_column(check->upkeep->pool->store, segment, index, column->heir);
    set_column_bit(&segment->record.incomplete, index, !column->successor);
    set_column_bit(&segment->record.damaged, index,
                   column->successor && bad_sectors_left(column) > 0);
}

static void record_columns(const struct check *check, struct segment *segment)
{
    unsigned width = segment->record.shape.width;
    /* From here on the columns say where the damage is, and record_health sums them up. */
    segment->record.damaged = segment_damaged_columns(segment);
    segment->record.health = SEGMENT_SOUND;
    for (unsigned index = 0; index < width; index++)
        record_column(check, segment, index);
    for (unsigned index = 0; index < width; index++)
        if (check->columns[index].heir != NO_SLOT && may_move(check, segment, index))
            move_column(check, segment, index);
}

/* ---- The segment ---- */

bool check_has_rescued(const struct check *check)
{
    for (unsigned index = 0; index < check->view.segment->record.shape.width; index++)
        if (check->columns[index].rescued)
            return true;
    return false;
}

static bool saw_every_column(const struct check *check, unsigned width)
{
    for (unsigned index = 0; index < width; index++)
        if (!has_answered(check, index) && !check->columns[index].successor)
            return false;
    return true;
}

/* Tells whether the data was read only with the help of a last resort, and may need it again as the
 * repair has fallen short. */
static bool still_needs_last_resort(const struct check *check, const struct segment_record *record)
{
    return check->repair && check_has_rescued(check) && record->damaged != 0;
}

static void record_health(const struct check *check, struct segment *segment, enum loss loss)
{
    struct pool *pool = check->upkeep->pool;
    struct segment_record *record = &segment->record;
    if (loss == LOST_FILE_BYTES || still_needs_last_resort(check, record))
        record->health = SEGMENT_HAS_LOSS;
    else if (loss == LOST_DEAD_BYTES || record->damaged != 0)
        record->health = SEGMENT_NEEDS_REPAIR;
    record->verified_at = 0;
    if (saw_every_column(check, record->shape.width))
        record->verified_at = host_seconds(pool->host);
    if (check->repair)
        record->verified_pass = pool->counters[SCRUB_PASS];
    segment_changed(pool->store, segment);
}

/* A pool that is not writable cannot record damage, but its status must still allow for it. */
static void note_unrecorded(const struct check *check, const struct segment *segment,
                            enum loss loss)
{
    struct placement placement = segment_placement(segment);
    for (unsigned index = 0; index < segment->record.shape.width; index++)
        if (check->columns[index].bad > 0)
            placement.damaged |= bit(segment->record.slots[index]);
    if (loss == LOST_FILE_BYTES)
        placement.health = SEGMENT_HAS_LOSS;
    if (placement.damaged != 0 || loss == LOST_FILE_BYTES)
        pool_note_unrecorded_damage(check->upkeep->pool, &placement);
}

int outcome_record(struct check *check, struct segment *segment, struct findings *findings,
                   enum loss *loss)
{
    struct pool *pool = check->upkeep->pool;
    for (unsigned index = 0; index < segment->record.shape.width; index++) {
        const struct column *column = &check->columns[index];
        check->counts->bad += column->bad;
        check->counts->repaired += column->bad - bad_sectors_left(column);
    }

    *loss = LOST_NOTHING;
    if (check->lost_count) {
        bool affects_files;
        TRY(damage_add_segment(&findings->damage, pool, segment->record.id, check->lost,
                               check->sectors, &affects_files));
        *loss = affects_files ? LOST_FILE_BYTES : LOST_DEAD_BYTES;
    }
    if (*loss == LOST_FILE_BYTES)
        check->counts->lost += check->lost_count;
    if (pool_is_writable(pool)) {
        record_columns(check, segment);
        record_health(check, segment, *loss);
    } else {
        note_unrecorded(check, segment, *loss);
    }
    return 0;
}

/* oracle.c: reads labels, roots, pages and shards as docs/format.md describes them.
 *
 * The numbers here repeat that page on purpose. Taking them from the pool's headers would let a
 * mistake there hide itself. */
#include "tests/sim/oracle.h"

#include <inttypes.h>
#include <sqlite3.h>
#include <stdio.h>
#include <xxhash.h>

#include "fs/base/bytes.h"
#include "tests/sim/harness.h"
#include "tests/sim/heap.h"

/* Offsets in a label or a root. */
enum {
    AT_VERSION = 8,
    AT_CLAIM = 12,
    AT_POOL_ID = 16,
    AT_DISK_ID = 32,
    AT_EPOCH = 32,
    AT_GENERATION = 40,
    AT_PAGE_COUNT = 48,
    AT_PARITY = 56,
    AT_MEMBERS = 64,
    AT_UPPER_ENTRIES = 2112,
};

enum {
    NEWEST_VERSION = 2,
    PLACES = 2,
    MEMBER_RECORD_BYTES = 32,
    ENTRY_BYTES = 8,
    NODE_ENTRIES = 512,
    BLOCKS_IN_A_GROUP = 64,
    AT_DATA_CHECKSUM = 4080,
    AT_LAST_CHECKSUM = 4088, /* of a label, a root or a parity sector */
    MOST_ALIKE_ROWS = 3
};

struct examination {
    struct truth *truth;
    bay_set bays;
    struct drive drives[BAYS];
    uint8_t root[SECTOR_BYTES];
    unsigned bay_of_slot[MAX_DISKS];
    const struct node *pages_files[BAYS][MAX_COPIES];
    bool page_is_lost;
};

/* `file` may be NULL, and then has no sectors. */
static bool read_sector(const struct node *file, size_t sector, uint8_t bytes[SECTOR_BYTES])
{
    if (!file)
        return false;
    uint64_t offset = (uint64_t)sector * SECTOR_BYTES;
    return node_read(file, bytes, SECTOR_BYTES, offset, FROM_CACHE) == SECTOR_BYTES;
}

static bool ends_in_checksum(const uint8_t *bytes, size_t length, uint64_t seed)
{
    return XXH3_64bits_withSeed(bytes, length, seed) == le64_get(bytes + length);
}

static struct node *find_copy(const struct drive *drive, const char *stem, unsigned copy)
{
    char name[32];
    snprintf(name, sizeof name, "%s.%u", stem, copy);
    return drive_find(drive, name);
}

struct node *oracle_find_pages(const struct drive *drive, unsigned copy)
{
    return find_copy(drive, "pages", copy);
}

void oracle_shard_path(const struct true_segment *segment, unsigned column,
                       char path[SHARD_PATH_BYTES])
{
    snprintf(path, SHARD_PATH_BYTES,
             "data/%04" PRIx64 "/%02" PRIx64 "/%" PRIx64 "-%016" PRIx64 ".%u", segment->id >> 16,
             (segment->id >> 8) & 255, segment->id, segment->salt, column);
}

struct node *oracle_find_shard(const struct drive *drive, const struct true_segment *segment,
                               unsigned column)
{
    char path[SHARD_PATH_BYTES];
    oracle_shard_path(segment, column, path);
    return drive_find(drive, path);
}

/* ---- Labels and roots ---- */

static bool read_header(const struct node *file, size_t sector, const char *magic,
                        uint8_t bytes[SECTOR_BYTES])
{
    if (!read_sector(file, sector, bytes) || memcmp(bytes, magic, strlen(magic)) != 0)
        return false;
    if (!ends_in_checksum(bytes, AT_LAST_CHECKSUM, 0))
        return false;
    uint32_t version = le32_get(bytes + AT_VERSION);
    require(version >= 1 && version <= NEWEST_VERSION, "the oracle does not know format %" PRIu32,
            version);
    return true;
}

static uint64_t read_disk_id(const struct drive *drive)
{
    uint8_t label[SECTOR_BYTES];
    for (unsigned copy = 0; copy < MAX_COPIES; copy++)
        if (read_header(find_copy(drive, "label", copy), 0, "sdfsdisk", label))
            return le64_get(label + AT_DISK_ID);
    const size_t spare_label_sector = 1;
    if (read_header(find_copy(drive, "label", 0), spare_label_sector, "sdfsdisk", label))
        return le64_get(label + AT_DISK_ID);
    return 0;
}

bool root_stamp_is_older(struct root_stamp one, struct root_stamp other)
{
    if (one.epoch != other.epoch)
        return one.epoch < other.epoch;
    return one.generation < other.generation;
}

static void consider_root(struct examination *exam, unsigned bay, const uint8_t root[SECTOR_BYTES])
{
    struct truth *truth = exam->truth;
    struct root_stamp stamp = {.epoch = le64_get(root + AT_EPOCH),
                               .generation = le64_get(root + AT_GENERATION)};
    if (root_stamp_is_older(truth->own_roots[bay], stamp))
        truth->own_roots[bay] = stamp;
    if (root_stamp_is_older(stamp, truth->root))
        return;
    bool is_tied = !root_stamp_is_older(truth->root, stamp);
    if (is_tied && le32_get(root + AT_CLAIM) < le32_get(exam->root + AT_CLAIM))
        return;
    truth->root = stamp;
    memcpy(exam->root, root, SECTOR_BYTES);
}

static void read_headers(struct examination *exam, unsigned bay)
{
    const struct drive *drive = &exam->drives[bay];
    exam->truth->disk_ids[bay] = read_disk_id(drive);
    if (exam->truth->disk_ids[bay] == 0)
        return;
    for (unsigned copy = 0; copy < MAX_COPIES; copy++) {
        const struct node *file = find_copy(drive, "roots", copy);
        uint8_t root[SECTOR_BYTES];
        for (size_t place = 0; place < PLACES; place++)
            if (read_header(file, place, "sdfsroot", root))
                consider_root(exam, bay, root);
        exam->pages_files[bay][copy] = oracle_find_pages(drive, copy);
    }
}

static void find_members(struct examination *exam)
{
    struct truth *truth = exam->truth;
    truth->parity = exam->root[AT_PARITY];
    for (size_t slot = 0; slot < MAX_DISKS; slot++) {
        uint64_t id = le64_get(exam->root + AT_MEMBERS + slot * MEMBER_RECORD_BYTES);
        exam->bay_of_slot[slot] = NO_BAY;
        if (id == 0)
            continue;
        truth->member_count++;
        EACH_BAY (bay, exam->bays) {
            if (truth->disk_ids[bay] != id)
                continue;
            exam->bay_of_slot[slot] = bay;
            truth->members |= BAY(bay);
        }
    }
}

/* ---- Pages ---- */

static size_t sector_of_block(size_t number, size_t place)
{
    size_t group = number / BLOCKS_IN_A_GROUP;
    return (group * PLACES + place) * BLOCKS_IN_A_GROUP + number % BLOCKS_IN_A_GROUP;
}

/* Verifies every copy of a block, and gives its bytes, or zeros if it has no good copy. */
static void read_block(struct examination *exam, size_t number, const uint8_t *entry_bytes,
                       uint8_t out[SECTOR_BYTES])
{
    const uint64_t flag_bits = 3;
    struct truth *truth = exam->truth;
    uint64_t entry = le64_get(entry_bytes);
    memset(out, 0, SECTOR_BYTES);
    if (entry == 0)
        return;

    struct true_page page = {.sector = sector_of_block(number, entry & 1)};
    uint64_t seed = le64_get(exam->root + AT_POOL_ID) + number;
    bool found = false;
    EACH_BAY (bay, truth->members) {
        for (unsigned copy = 0; copy < MAX_COPIES; copy++) {
            uint8_t bytes[SECTOR_BYTES];
            if (!exam->pages_files[bay][copy])
                continue;
            if (!read_sector(exam->pages_files[bay][copy], page.sector, bytes))
                memset(bytes, 0,
                       SECTOR_BYTES); /* which is right for a free page, as for the pool */
            uint64_t sum = XXH3_64bits_withSeed(bytes, SECTOR_BYTES, seed);
            if ((sum | flag_bits) != (entry | flag_bits))
                continue;
            page.good[bay] |= (uint8_t)(1U << copy);
            memcpy(out, bytes, SECTOR_BYTES);
            found = true;
        }
    }
    if (!found)
        exam->page_is_lost = true;
    truth->pages = sim_resize(truth->pages, (truth->page_count + 1) * sizeof page);
    truth->pages[truth->page_count++] = page;
}

static size_t lower_node_number(size_t page)
{
    return 1 + page / NODE_ENTRIES * (NODE_ENTRIES + 1);
}

static size_t block_number(size_t page)
{
    return lower_node_number(page) + 1 + page % NODE_ENTRIES;
}

/* The caller frees the result. */
static uint8_t *read_database(struct examination *exam, size_t page_count)
{
    require(page_count <= NODE_ENTRIES * NODE_ENTRIES, "the oracle reads only one upper node");
    uint8_t *image = sim_resize(NULL, page_count * SECTOR_BYTES);
    uint8_t upper[SECTOR_BYTES];
    uint8_t lower[SECTOR_BYTES];
    read_block(exam, 0, exam->root + AT_UPPER_ENTRIES, upper);
    for (size_t page = 0; page < page_count; page++) {
        size_t index = page % NODE_ENTRIES;
        if (index == 0)
            read_block(exam, lower_node_number(page), upper + page / NODE_ENTRIES * ENTRY_BYTES,
                       lower);
        read_block(exam, block_number(page), lower + index * ENTRY_BYTES,
                   image + page * SECTOR_BYTES);
    }
    return image;
}

/* ---- Segments ---- */

/* The seed ties a sector to its place, so either kind of checksum proves it right. */
static bool shard_sector_is_good(const struct node *shard, uint64_t salt, unsigned column,
                                 unsigned row)
{
    uint8_t bytes[SECTOR_BYTES];
    if (!read_sector(shard, row, bytes))
        return false;
    uint64_t seed = salt ^ ((uint64_t)column << 32 | row);
    if (le64_get(bytes + AT_LAST_CHECKSUM) == 0)
        return ends_in_checksum(bytes, AT_DATA_CHECKSUM, seed);
    return ends_in_checksum(bytes, AT_LAST_CHECKSUM, seed);
}

static void add_row(struct true_stripe *stripe, bay_set good)
{
    unsigned alike = 0;
    for (unsigned i = 0; i < stripe->row_count; i++)
        if (stripe->rows[i] == good)
            alike++;
    if (alike == MOST_ALIKE_ROWS)
        return;
    require(stripe->row_count < MOST_STRIPE_ROWS, "a stripe has more rows than any code allows");
    stripe->rows[stripe->row_count++] = (uint16_t)good;
}

static void add_stripe(struct truth *truth, const struct true_stripe *stripe)
{
    for (size_t i = 0; i < truth->stripe_count; i++) {
        const struct true_stripe *known = &truth->stripes[i];
        if (known->needed == stripe->needed && known->row_count == stripe->row_count &&
            memcmp(known->rows, stripe->rows, stripe->row_count * sizeof *stripe->rows) == 0)
            return;
    }
    truth->stripes = sim_resize(truth->stripes, (truth->stripe_count + 1) * sizeof *stripe);
    truth->stripes[truth->stripe_count++] = *stripe;
}

struct run {
    unsigned first_row, rows, stripes;
};

static void read_run(struct examination *exam, const struct true_segment *segment, struct run run)
{
    const struct node *shards[MAX_WIDTH] = {0};
    for (unsigned column = 0; column < segment->width; column++)
        if (segment->bays[column] != NO_BAY)
            shards[column] =
                oracle_find_shard(&exam->drives[segment->bays[column]], segment, column);

    for (unsigned index = 0; index < run.stripes; index++) {
        struct true_stripe stripe = {.needed = segment->width - segment->parity};
        for (unsigned row = index; row < run.rows; row += run.stripes) {
            bay_set good = 0;
            for (unsigned column = 0; column < segment->width; column++)
                if (shard_sector_is_good(shards[column], segment->salt, column,
                                         run.first_row + row))
                    good |= BAY(segment->bays[column]);
            add_row(&stripe, good);
        }
        add_stripe(exam->truth, &stripe);
    }
}

static const char live_segments_query[] =
    "SELECT id, salt, parity, stripe_rows, disks, runs FROM segments"
    " WHERE id IN (SELECT segment FROM extents)";

enum {
    FIELD_ID,
    FIELD_SALT,
    FIELD_PARITY,
    FIELD_STRIPE_ROWS,
    FIELD_DISKS,
    FIELD_RUNS
};

static void read_segment(struct examination *exam, sqlite3_stmt *record)
{
    struct truth *truth = exam->truth;
    const uint8_t *slots = sqlite3_column_blob(record, FIELD_DISKS);
    const uint8_t *runs = sqlite3_column_blob(record, FIELD_RUNS);
    size_t run_count = (size_t)sqlite3_column_bytes(record, FIELD_RUNS) / sizeof(uint16_t);
    unsigned stripe_rows = (unsigned)sqlite3_column_int(record, FIELD_STRIPE_ROWS);
    struct true_segment segment = {
        .id = (uint64_t)sqlite3_column_int64(record, FIELD_ID),
        .salt = (uint64_t)sqlite3_column_int64(record, FIELD_SALT),
        .width = (unsigned)sqlite3_column_bytes(record, FIELD_DISKS),
        .parity = (unsigned)sqlite3_column_int(record, FIELD_PARITY),
    };
    require(segment.width <= MAX_WIDTH && segment.parity < segment.width && stripe_rows > 0 &&
                run_count > 0,
            "the record of live segment %" PRIu64 " makes no sense", segment.id);
    for (unsigned column = 0; column < segment.width; column++) {
        require(slots[column] < MAX_DISKS, "segment %" PRIu64 " lies on no slot", segment.id);
        segment.bays[column] = exam->bay_of_slot[slots[column]];
    }

    struct run run = {0};
    for (size_t index = 0; index < run_count; index++) {
        run.first_row += run.rows;
        run.rows = le16_get(runs + index * sizeof(uint16_t));
        run.stripes = (unsigned)divide_up(run.rows, stripe_rows);
        read_run(exam, &segment, run);
        if (index == 0) {
            segment.first_run_rows = run.rows;
            segment.first_run_stripes = run.stripes;
        }
    }
    truth->segments = sim_resize(truth->segments, (truth->segment_count + 1) * sizeof segment);
    truth->segments[truth->segment_count++] = segment;
}

static void find_page_of_extents(struct examination *exam, sqlite3_stmt *record)
{
    /* SQLite numbers its pages from 1. */
    size_t number = block_number((size_t)sqlite3_column_int(record, 0) - 1);
    for (size_t i = 0; i < exam->truth->page_count; i++) {
        const struct true_page *page = &exam->truth->pages[i];
        if (page->sector == sector_of_block(number, 0) ||
            page->sector == sector_of_block(number, 1))
            exam->truth->page_of_extents = page;
    }
}

static void for_each_record(struct examination *exam, sqlite3 *database, const char *query,
                            void (*visit)(struct examination *, sqlite3_stmt *))
{
    sqlite3_stmt *statement;
    int status = sqlite3_prepare_v2(database, query, -1, &statement, NULL);
    require(status == SQLITE_OK, "the committed database is unusable: %s",
            sqlite3_errmsg(database));
    for (status = sqlite3_step(statement); status == SQLITE_ROW; status = sqlite3_step(statement))
        visit(exam, statement);
    require(status == SQLITE_DONE, "the committed database is broken: %s",
            sqlite3_errmsg(database));
    sqlite3_finalize(statement);
}

static void read_tables(struct examination *exam, uint8_t *image, size_t page_count)
{
    sqlite3_int64 bytes = (sqlite3_int64)page_count * SECTOR_BYTES;
    sqlite3 *database;
    heap_suspend_failures();
    int status = sqlite3_open(":memory:", &database);
    require(status == SQLITE_OK, "the oracle cannot start SQLite");
    status =
        sqlite3_deserialize(database, "main", image, bytes, bytes, SQLITE_DESERIALIZE_READONLY);
    require(status == SQLITE_OK, "SQLite refuses the pages: %s", sqlite3_errmsg(database));
    for_each_record(exam, database, live_segments_query, read_segment);
    for_each_record(exam, database, "SELECT rootpage FROM sqlite_master WHERE name = 'extents'",
                    find_page_of_extents);
    sqlite3_close(database);
    heap_resume_failures();
}

/* ---- The whole pool ---- */

static void read_pool(struct examination *exam)
{
    EACH_BAY (bay, exam->bays)
        read_headers(exam, bay);
    find_members(exam);
    if (exam->truth->member_count == 0)
        return;
    size_t page_count = (size_t)le64_get(exam->root + AT_PAGE_COUNT);
    uint8_t *image = read_database(exam, page_count);
    exam->truth->has_database = !exam->page_is_lost;
    if (exam->truth->has_database)
        read_tables(exam, image, page_count);
    sim_free(image);
}

struct truth *oracle_examine(const struct machine *machine, bay_set bays, enum oracle_view view)
{
    struct examination exam = {.truth = sim_zeroed(sizeof *exam.truth)};
    struct rng unused = {0}; /* A power cut that drops everything leaves nothing to chance. */
    EACH_BAY (bay, bays) {
        const struct drive *drive = &machine->bays[bay].drive;
        if (!drive->top)
            continue;
        exam.bays |= BAY(bay);
        exam.drives[bay] = *drive;
        if (view == VIEW_STORED)
            exam.drives[bay] = drive_after(drive, OUTAGE_DROPS_ALL, &unused);
    }
    read_pool(&exam);
    if (view == VIEW_STORED) {
        EACH_BAY (bay, exam.bays)
            drive_free(&exam.drives[bay]);
    }
    return exam.truth;
}

void oracle_free(struct truth *truth)
{
    sim_free(truth->pages);
    sim_free(truth->segments);
    sim_free(truth->stripes);
    sim_free(truth);
}

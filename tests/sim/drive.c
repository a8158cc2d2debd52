/* drive.c: a simulated drive, and what each kind of outage leaves of it. */
#include "tests/sim/drive.h"

#include <errno.h>
#include <stdio.h>

#include "fs/base/bytes.h"
#include "tests/sim/harness.h"
#include "tests/sim/heap.h"

enum {
    TEAR_BYTES = 512, /* a torn sector is a mix of old and new pieces of this size */
    LONGEST_FILE_BYTES = 1 << 30
};

struct block {
    unsigned references;
    bool unreadable;
    uint8_t bytes[SECTOR_BYTES];
};

/* The copy has no references until it is assigned. */
static struct block *block_copy(const struct block *from)
{
    struct block *block = sim_resize(NULL, sizeof *block);
    if (from)
        *block = *from;
    else
        memset(block, 0, sizeof *block);
    block->references = 0;
    return block;
}

static struct block *block_new(const void *bytes)
{
    struct block *block = sim_zeroed(sizeof *block);
    memcpy(block->bytes, bytes, SECTOR_BYTES);
    return block;
}

/* Points `*holder` at `block`, and frees the block that it held if that has no other holder. */
static void block_assign(struct block **holder, struct block *block)
{
    struct block *old = *holder;
    *holder = block;
    if (block)
        block->references++;
    if (!old)
        return;
    old->references--;
    if (old->references == 0)
        sim_free(old);
}

static size_t sectors_in(uint64_t bytes)
{
    return (size_t)divide_up(bytes, SECTOR_BYTES);
}

/* ---- Nodes and names ---- */

static struct node *node_new(enum node_kind kind)
{
    struct node *node = sim_zeroed(sizeof *node);
    node->references = 1;
    node->kind = kind;
    return node;
}

void node_release(struct node *node)
{
    node->references--;
    if (node->references > 0)
        return;
    for (size_t i = 0; i < node->sector_count; i++) {
        block_assign(&node->sectors[i].seen, NULL);
        block_assign(&node->sectors[i].stored, NULL);
        block_assign(&node->sectors[i].earlier, NULL);
    }
    for (size_t i = 0; i < node->entry_count; i++)
        node_release(node->entries[i].node);
    sim_free(node->sectors);
    sim_free(node->entries);
    sim_free(node);
}

/* Makes room for at least `count` sectors. It does not change the size of the file. */
static void node_reserve(struct node *file, size_t count)
{
    if (count <= file->sector_count)
        return;
    file->sectors = sim_resize(file->sectors, count * sizeof *file->sectors);
    memset(file->sectors + file->sector_count, 0,
           (count - file->sector_count) * sizeof *file->sectors);
    file->sector_count = count;
}

static void folder_add(struct node *folder, struct entry entry)
{
    folder->entries = sim_resize(folder->entries, (folder->entry_count + 1) * sizeof entry);
    folder->entries[folder->entry_count++] = entry;
}

static struct entry *folder_find(const struct node *folder, const char *name, size_t length)
{
    for (size_t i = 0; i < folder->entry_count; i++) {
        struct entry *entry = &folder->entries[i];
        if (entry->seen && strncmp(entry->name, name, length) == 0 && entry->name[length] == '\0')
            return entry;
    }
    return NULL;
}

/* Returns the folder that holds the last part of `path`, or NULL. Points `*name` at that part. */
static struct node *find_parent(const struct drive *drive, const char *path, const char **name)
{
    struct node *folder = drive->top;
    *name = path;
    for (const char *slash = strchr(path, '/'); slash; slash = strchr(*name, '/')) {
        struct entry *entry = folder_find(folder, *name, (size_t)(slash - *name));
        if (!entry || entry->node->kind != NODE_FOLDER)
            return NULL;
        folder = entry->node;
        *name = slash + 1;
    }
    return folder;
}

struct node *drive_find(const struct drive *drive, const char *path)
{
    const char *name;
    struct node *folder = find_parent(drive, path, &name);
    if (!folder || strcmp(name, ".") == 0)
        return folder;
    struct entry *entry = folder_find(folder, name, strlen(name));
    return entry ? entry->node : NULL;
}

int drive_make(struct drive *drive, const char *path, enum node_kind kind)
{
    if (drive_find(drive, path))
        return -EEXIST;
    const char *name;
    struct node *folder = find_parent(drive, path, &name);
    if (!folder)
        return -ENOENT;
    struct entry entry = {.node = node_new(kind), .seen = true};
    require(strlen(name) < sizeof entry.name, "the name %s is too long to simulate", name);
    snprintf(entry.name, sizeof entry.name, "%s", name);
    folder_add(folder, entry);
    return 0;
}

static uint64_t allocated_bytes(const struct node *file)
{
    uint64_t bytes = 0;
    for (size_t i = 0; i < file->sector_count; i++)
        if (file->sectors[i].allocated)
            bytes += SECTOR_BYTES;
    return bytes;
}

int drive_remove(struct drive *drive, const char *path)
{
    const char *name;
    struct node *folder = find_parent(drive, path, &name);
    if (!folder)
        return -ENOENT;
    struct entry *entry = folder_find(folder, name, strlen(name));
    if (!entry)
        return -ENOENT;
    for (size_t i = 0; i < entry->node->entry_count; i++)
        if (entry->node->entries[i].seen)
            return -ENOTEMPTY;
    drive->used_bytes -= allocated_bytes(entry->node);
    entry->node->deleted = true;
    entry->seen = false;
    return 0;
}

/* ---- Reading, writing and flushing ---- */

/* Returns false if the drive is full. A deleted file takes no space. */
static bool allocate_sector(struct drive *drive, const struct node *file, struct sector *sector)
{
    if (sector->allocated || file->deleted)
        return true;
    if (drive->used_bytes + SECTOR_BYTES > drive->size_bytes)
        return false;
    drive->used_bytes += SECTOR_BYTES;
    sector->allocated = true;
    return true;
}

static void sector_write(struct sector *sector, struct block *block)
{
    if (sector->dirty)
        block_assign(&sector->earlier, sector->seen);
    block_assign(&sector->seen, block);
    sector->dirty = true;
}

ssize_t drive_write(struct drive *drive, struct node *file, const void *bytes, size_t length,
                    uint64_t offset)
{
    require(offset % SECTOR_BYTES == 0 && length % SECTOR_BYTES == 0,
            "a write covers part of a sector, which fails if that sector is unreadable");
    if (offset > LONGEST_FILE_BYTES)
        return -EFBIG;
    node_reserve(file, sectors_in(offset + length));
    size_t done = 0;
    for (; done < length; done += SECTOR_BYTES) {
        struct sector *sector = &file->sectors[(offset + done) / SECTOR_BYTES];
        if (!allocate_sector(drive, file, sector))
            break;
        sector_write(sector, block_new((const uint8_t *)bytes + done));
    }
    if (done == 0)
        return length == 0 ? 0 : -ENOSPC;
    file->size = max64(file->size, offset + done);
    return (ssize_t)done;
}

int drive_allocate(struct drive *drive, struct node *file, uint64_t length)
{
    if (length > LONGEST_FILE_BYTES)
        return -EFBIG;
    node_reserve(file, sectors_in(length));
    for (size_t i = 0; i < sectors_in(length); i++)
        if (!allocate_sector(drive, file, &file->sectors[i]))
            return -ENOSPC;
    if (length > file->size)
        file->size = length;
    return 0;
}

void drive_shorten(struct drive *drive, struct node *file, uint64_t length)
{
    if (length >= file->size)
        return;
    for (size_t i = sectors_in(length); i < file->sector_count; i++) {
        struct sector *sector = &file->sectors[i];
        if (sector->allocated && !file->deleted)
            drive->used_bytes -= SECTOR_BYTES;
        sector->allocated = false;
        sector_write(sector, NULL);
    }
    file->size = length;
}

ssize_t node_read(const struct node *file, void *bytes, size_t length, uint64_t offset,
                  enum node_source source)
{
    size_t done = 0;
    while (done < length && offset + done < file->size) {
        uint64_t at = offset + done;
        const struct sector *sector = &file->sectors[at / SECTOR_BYTES];
        const struct block *block = sector->seen;
        if (source == FROM_MEDIUM && !sector->dirty)
            block = sector->stored;
        if (block && block->unreadable)
            return done ? (ssize_t)done : -EIO;
        size_t skip = at % SECTOR_BYTES;
        uint64_t left = min64(length - done, file->size - at);
        size_t take = (size_t)min64(left, SECTOR_BYTES - skip);
        if (block)
            memcpy((uint8_t *)bytes + done, block->bytes + skip, take);
        else
            memset((uint8_t *)bytes + done, 0, take);
        done += take;
    }
    return (ssize_t)done;
}

void node_drop_writes(struct node *file)
{
    for (size_t i = 0; i < file->sector_count; i++) {
        file->sectors[i].dirty = false;
        block_assign(&file->sectors[i].earlier, NULL);
    }
}

void node_flush(struct node *node)
{
    for (size_t i = 0; i < node->sector_count; i++)
        if (node->sectors[i].dirty)
            block_assign(&node->sectors[i].stored, node->sectors[i].seen);
    node_drop_writes(node);
    node->stored_size = node->size;

    /* In a folder, the names that were made are stored, and those that were removed go for good. */
    size_t kept = 0;
    for (size_t i = 0; i < node->entry_count; i++) {
        node->entries[i].stored = true;
        if (node->entries[i].seen)
            node->entries[kept++] = node->entries[i];
        else
            node_release(node->entries[i].node);
    }
    node->entry_count = kept;
}

/* ---- Damage ---- */

void node_make_unreadable(struct node *file, size_t sector)
{
    struct block *block = sim_zeroed(sizeof *block);
    block->unreadable = true;
    block_assign(&file->sectors[sector].stored, block);
    block_assign(&file->sectors[sector].seen, block);
}

void node_corrupt_under_cache(struct node *file, size_t sector, const void *bytes)
{
    block_assign(&file->sectors[sector].stored, block_new(bytes));
}

void node_corrupt(struct node *file, size_t sector, const void *bytes)
{
    node_corrupt_under_cache(file, sector, bytes);
    block_assign(&file->sectors[sector].seen, file->sectors[sector].stored);
}

/* ---- Outages ---- */

static struct block *torn_block(const struct sector *sector, struct rng *rng)
{
    struct block *block = block_copy(sector->stored);
    /* A drive that loses power in mid-sector may leave it with a bad error-correcting code. */
    if (rng_one_in(rng, 4))
        block->unreadable = true;
    if (!sector->seen)
        return block;
    for (size_t at = 0; at < SECTOR_BYTES; at += TEAR_BYTES)
        if (rng_one_in(rng, 2))
            memcpy(block->bytes + at, sector->seen->bytes + at, TEAR_BYTES);
    return block;
}

/* Chooses what a dirty sector holds after a power cut. */
static struct block *surviving_block(const struct sector *sector, struct rng *rng)
{
    switch (rng_below(rng, 6)) {
    case 0:
        return torn_block(sector, rng);
    case 1:
        return sector->earlier ? sector->earlier : sector->stored;
    case 2:
        return sector->stored;
    default:
        return sector->seen;
    }
}

static void file_after_power_cut(struct node *copy, const struct node *file, enum outage outage,
                                 struct rng *rng)
{
    bool keeps_all = false;
    if (outage == OUTAGE_BY_FILE) {
        keeps_all = rng_one_in(rng, 2);
        outage = rng_one_in(rng, 3) ? OUTAGE_BY_SECTOR : OUTAGE_DROPS_ALL;
    }
    bool keeps_size = keeps_all;
    if (!keeps_all && outage == OUTAGE_BY_SECTOR)
        keeps_size = !rng_one_in(rng, 3);
    copy->size = keeps_size ? file->size : file->stored_size;
    copy->stored_size = copy->size;

    node_reserve(copy, sectors_in(copy->size));
    for (size_t i = 0; i < copy->sector_count; i++) {
        const struct sector *sector = &file->sectors[i];
        struct block *block = sector->stored;
        if (sector->dirty && keeps_all)
            block = sector->seen;
        else if (sector->dirty && outage == OUTAGE_BY_SECTOR)
            block = surviving_block(sector, rng);
        block_assign(&copy->sectors[i].seen, block);
        block_assign(&copy->sectors[i].stored, block);
        copy->sectors[i].allocated = sector->allocated || block;
    }
}

static void file_after_kill(struct node *copy, const struct node *file)
{
    copy->size = file->size;
    copy->stored_size = file->stored_size;
    node_reserve(copy, file->sector_count);
    for (size_t i = 0; i < file->sector_count; i++) {
        block_assign(&copy->sectors[i].seen, file->sectors[i].seen);
        block_assign(&copy->sectors[i].stored, file->sectors[i].stored);
        block_assign(&copy->sectors[i].earlier, file->sectors[i].earlier);
        copy->sectors[i].dirty = file->sectors[i].dirty;
        copy->sectors[i].allocated = file->sectors[i].allocated;
    }
}

static bool name_survives_power_cut(const struct entry *entry, enum outage outage, struct rng *rng)
{
    bool is_flushed = entry->seen && entry->stored;
    if (is_flushed || outage == OUTAGE_DROPS_ALL)
        return entry->stored;
    return rng_one_in(rng, 2);
}

static struct node *node_after(const struct node *node, enum outage outage, struct rng *rng)
{
    struct node *copy = node_new(node->kind);
    if (outage == OUTAGE_PROCESS)
        file_after_kill(copy, node);
    else
        file_after_power_cut(copy, node, outage, rng);

    for (size_t i = 0; i < node->entry_count; i++) {
        struct entry entry = node->entries[i];
        if (outage != OUTAGE_PROCESS) {
            if (!name_survives_power_cut(&entry, outage, rng))
                continue;
            /* A name that was removed and made again can survive only once. */
            if (folder_find(copy, entry.name, strlen(entry.name)))
                continue;
            entry.seen = true;
            entry.stored = true;
        }
        entry.node = node_after(entry.node, outage, rng);
        folder_add(copy, entry);
    }
    return copy;
}

/* ---- Whole drives ---- */

static void visit_folder(const struct node *folder, const char *prefix, drive_visitor *visit,
                         void *context)
{
    for (size_t i = 0; i < folder->entry_count; i++) {
        const struct entry *entry = &folder->entries[i];
        if (!entry->seen)
            continue;
        char path[256];
        char *end = stpcpy(path, prefix);
        end = stpcpy(end, entry->name);
        if (entry->node->kind == NODE_FOLDER) {
            memcpy(end, "/", sizeof "/");
            visit_folder(entry->node, path, visit, context);
        } else {
            visit(context, path, entry->node);
        }
    }
}

void drive_visit_files(const struct drive *drive, drive_visitor *visit, void *context)
{
    visit_folder(drive->top, "", visit, context);
}

static void add_to_used(void *context, const char *path, struct node *file)
{
    (void)path;
    struct drive *drive = context;
    drive->used_bytes += allocated_bytes(file);
}

struct drive drive_after(const struct drive *drive, enum outage outage, struct rng *rng)
{
    struct drive copy = {.top = node_after(drive->top, outage, rng),
                         .size_bytes = drive->size_bytes};
    drive_visit_files(&copy, add_to_used, &copy);
    return copy;
}

struct drive drive_new(uint64_t size_bytes)
{
    return (struct drive){.top = node_new(NODE_FOLDER), .size_bytes = size_bytes};
}

void drive_free(struct drive *drive)
{
    if (drive->top)
        node_release(drive->top);
    drive->top = NULL;
}

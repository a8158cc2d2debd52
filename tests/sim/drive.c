/* drive.c: keeps what a simulated disk shows apart from what it has stored. */
#include "tests/sim/drive.h"

#include <errno.h>
#include <stdio.h>

#include "tests/sim/harness.h"
#include "tests/sim/heap.h"

enum {
    TEAR_BYTES = 512,
    LONGEST_FILE_BYTES = 1 << 30
};

struct block {
    unsigned references;
    bool unreadable;
    uint8_t bytes[SECTOR_BYTES];
};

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

static void block_assign(struct block **place, struct block *block)
{
    if (block)
        block->references++;
    if (*place && --(*place)->references == 0)
        sim_free(*place);
    *place = block;
}

static size_t sectors_in(uint64_t bytes)
{
    return (size_t)((bytes + SECTOR_BYTES - 1) / SECTOR_BYTES);
}

static struct node *node_new(bool is_folder)
{
    struct node *node = sim_zeroed(sizeof *node);
    node->references = 1;
    node->is_folder = is_folder;
    return node;
}

void node_release(struct node *node)
{
    if (--node->references)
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

static void node_reach(struct node *file, size_t count)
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
        if (entry->seen && !strncmp(entry->name, name, length) && !entry->name[length])
            return entry;
    }
    return NULL;
}

/* Returns the folder that holds the last part of `*path`, and leaves that part in it. */
static struct node *walk(const struct drive *drive, const char **path)
{
    struct node *folder = drive->top;
    for (const char *slash; (slash = strchr(*path, '/')); *path = slash + 1) {
        struct entry *entry = folder_find(folder, *path, (size_t)(slash - *path));
        if (!entry || !entry->node->is_folder)
            return NULL;
        folder = entry->node;
    }
    return folder;
}

struct node *drive_find(const struct drive *drive, const char *path)
{
    struct node *folder = walk(drive, &path);
    if (!folder || !strcmp(path, "."))
        return folder;
    struct entry *entry = folder_find(folder, path, strlen(path));
    return entry ? entry->node : NULL;
}

int drive_make(struct drive *drive, const char *path, bool is_folder)
{
    if (drive_find(drive, path))
        return -EEXIST;
    struct node *folder = walk(drive, &path);
    if (!folder)
        return -ENOENT;
    struct entry entry = {.node = node_new(is_folder), .seen = true};
    require(snprintf(entry.name, sizeof entry.name, "%s", path) < (int)sizeof entry.name,
            "the name %s is too long to simulate", path);
    folder_add(folder, entry);
    return 0;
}

static uint64_t allocated_bytes(const struct node *file)
{
    uint64_t bytes = 0;
    for (size_t i = 0; i < file->sector_count; i++)
        bytes += file->sectors[i].allocated ? SECTOR_BYTES : 0;
    return bytes;
}

int drive_remove(struct drive *drive, const char *path)
{
    struct node *folder = walk(drive, &path);
    struct entry *entry = folder ? folder_find(folder, path, strlen(path)) : NULL;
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

static bool claim(struct drive *drive, const struct node *file, struct sector *sector)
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
    node_reach(file, sectors_in(offset + length));
    size_t done = 0;
    for (; done < length; done += SECTOR_BYTES) {
        struct sector *sector = &file->sectors[(offset + done) / SECTOR_BYTES];
        if (!claim(drive, file, sector))
            break;
        struct block *block = block_copy(NULL);
        memcpy(block->bytes, (const uint8_t *)bytes + done, SECTOR_BYTES);
        sector_write(sector, block);
    }
    if (done && offset + done > file->size)
        file->size = offset + done;
    return done || !length ? (ssize_t)done : -ENOSPC;
}

int drive_allocate(struct drive *drive, struct node *file, uint64_t length)
{
    if (length > LONGEST_FILE_BYTES)
        return -EFBIG;
    node_reach(file, sectors_in(length));
    for (size_t i = 0; i < sectors_in(length); i++)
        if (!claim(drive, file, &file->sectors[i]))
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
                  bool from_medium)
{
    size_t done = 0;
    while (done < length && offset + done < file->size) {
        uint64_t at = offset + done;
        const struct sector *sector = &file->sectors[at / SECTOR_BYTES];
        const struct block *block = from_medium && !sector->dirty ? sector->stored : sector->seen;
        if (block && block->unreadable)
            return done ? (ssize_t)done : -EIO;
        size_t skip = at % SECTOR_BYTES, take = SECTOR_BYTES - skip;
        if (take > length - done)
            take = length - done;
        if (take > file->size - at)
            take = (size_t)(file->size - at);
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

void node_spoil(struct node *file, size_t sector, const void *bytes, bool in_cache_too)
{
    struct block *block = block_copy(NULL);
    if (bytes)
        memcpy(block->bytes, bytes, SECTOR_BYTES);
    block->unreadable = !bytes;
    block_assign(&file->sectors[sector].stored, block);
    if (in_cache_too)
        block_assign(&file->sectors[sector].seen, block);
}

static struct block *torn(const struct sector *sector, struct rng *rng)
{
    /* A drive that loses power in mid-sector may leave it with a bad error-correcting code. */
    struct block *block = block_copy(sector->stored);
    block->unreadable |= rng_one_in(rng, 4);
    for (size_t at = 0; sector->seen && at < SECTOR_BYTES; at += TEAR_BYTES)
        if (rng_one_in(rng, 2))
            memcpy(block->bytes + at, sector->seen->bytes + at, TEAR_BYTES);
    return block;
}

static struct block *survivor(const struct sector *sector, struct rng *rng)
{
    switch (rng_below(rng, 6)) {
    case 0:
        return torn(sector, rng);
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
    bool new_size = keeps_all || (outage == OUTAGE_BY_SECTOR && !rng_one_in(rng, 3));
    copy->size = copy->stored_size = new_size ? file->size : file->stored_size;
    node_reach(copy, sectors_in(copy->size));
    for (size_t i = 0; i < copy->sector_count; i++) {
        const struct sector *sector = &file->sectors[i];
        struct block *block = sector->stored;
        if (sector->dirty && keeps_all)
            block = sector->seen;
        else if (sector->dirty && outage == OUTAGE_BY_SECTOR)
            block = survivor(sector, rng);
        block_assign(&copy->sectors[i].seen, block);
        block_assign(&copy->sectors[i].stored, block);
        copy->sectors[i].allocated = sector->allocated || block;
    }
}

static void file_with_cache(struct node *copy, const struct node *file)
{
    copy->size = file->size;
    copy->stored_size = file->stored_size;
    node_reach(copy, file->sector_count);
    for (size_t i = 0; i < file->sector_count; i++) {
        block_assign(&copy->sectors[i].seen, file->sectors[i].seen);
        block_assign(&copy->sectors[i].stored, file->sectors[i].stored);
        block_assign(&copy->sectors[i].earlier, file->sectors[i].earlier);
        copy->sectors[i].dirty = file->sectors[i].dirty;
        copy->sectors[i].allocated = file->sectors[i].allocated;
    }
}

static struct node *node_after(const struct node *node, enum outage outage, struct rng *rng)
{
    struct node *copy = node_new(node->is_folder);
    if (outage == OUTAGE_PROCESS)
        file_with_cache(copy, node);
    else
        file_after_power_cut(copy, node, outage, rng);

    for (size_t i = 0; i < node->entry_count; i++) {
        struct entry entry = node->entries[i];
        if (outage != OUTAGE_PROCESS) {
            bool undecided = outage != OUTAGE_DROPS_ALL && !(entry.seen && entry.stored);
            if (!(undecided ? rng_one_in(rng, 2) : entry.stored) ||
                folder_find(copy, entry.name, strlen(entry.name)))
                continue;
            entry.seen = entry.stored = true;
        }
        entry.node = node_after(entry.node, outage, rng);
        folder_add(copy, entry);
    }
    return copy;
}

static void visit_folder(const struct node *folder, const char *prefix, drive_visitor *visit,
                         void *context)
{
    for (size_t i = 0; i < folder->entry_count; i++) {
        const struct entry *entry = &folder->entries[i];
        char path[256];
        char *end = stpcpy(stpcpy(path, prefix), entry->name);
        if (entry->seen && entry->node->is_folder) {
            memcpy(end, "/", sizeof "/");
            visit_folder(entry->node, path, visit, context);
        } else if (entry->seen) {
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
    ((struct drive *)context)->used_bytes += allocated_bytes(file);
}

struct drive drive_after(const struct drive *drive, enum outage outage, struct rng *rng)
{
    struct drive copy = {node_after(drive->top, outage, rng), drive->size_bytes, 0};
    drive_visit_files(&copy, add_to_used, &copy);
    return copy;
}

struct drive drive_new(uint64_t size_bytes)
{
    return (struct drive){node_new(true), size_bytes, 0};
}

void drive_free(struct drive *drive)
{
    if (drive->top)
        node_release(drive->top);
    drive->top = NULL;
}

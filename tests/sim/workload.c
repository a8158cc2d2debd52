/* workload.c: each operation, once as a call to the tree and once as a change to the model. */
#include "tests/sim/workload.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>

#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "tests/sim/crash_images.h"
#include "tests/sim/harness.h"

enum {
    MOST_NAMES = 14,           /* Random operations add no name to a model that has this many. */
    LARGE_FILE_BYTES = 500000, /* They stop appending and cloning to a file of about this size. */
    MOST_GAP_BYTES = 9000,     /* A write or a resize reaches up to this far past a file's end. */
    /* An operation returns this, in place of 0 or an error, if it has nothing to apply to. */
    NOTHING_TO_DO = 1
};

/* One operation in progress. It edits `next`, a copy of the newest model, as though it will
 * succeed. If it does not, the copy is dropped. */
struct change {
    struct world *world;
    struct pool *pool;
    struct rng *rng;
    struct model *next;
    struct timespec now;
};

static struct change change_begin(struct world *world)
{
    const struct host *host = &world->machine->host;
    /* Time moves on, so that each operation leaves its own timestamps. */
    world->machine->now_ms += rng_between(&world->rng, 1, 2000);
    return (struct change){
        .world = world,
        .pool = world->pool,
        .rng = &world->rng,
        .next = model_copy(world_model(world)),
        .now = host->wall_clock(host->context),
    };
}

static void change_end(const struct change *change, int result)
{
    if (result < 0)
        trace(1, "  fails: %s", strerror(-result));
    if (result)
        model_release(change->next);
    else
        world_record(change->world, change->next);
    crash_images_check(change->world);
}

static void set_mtime(const struct change *change, uint64_t inode)
{
    model_file(change->next, inode)->mtime = change->now;
}

/* Returns NULL if the model has no file of that type. */
static struct model_file *pick_file(const struct change *change, mode_t type)
{
    struct model *model = change->next;
    unsigned first = rng_below(change->rng, model->file_count);
    for (unsigned i = 0; i < model->file_count; i++) {
        struct model_file *file = &model->files[(first + i) % model->file_count];
        if ((file->mode & S_IFMT) == type)
            return file;
    }
    return NULL;
}

/* Picks from so few names that the result is often one that exists. */
static struct model_name pick_name(const struct change *change)
{
    struct model_name name = {.parent = pick_file(change, S_IFDIR)->inode};
    name.text[0] = (char)('a' + rng_below(change->rng, 8));
    return name;
}

/* Favours short lengths. */
static size_t pick_length(struct rng *rng)
{
    static const unsigned limits[] = {10, 300, 5000, 5000, 20000, 20000, 70000, 300000};
    unsigned limit = RNG_PICK(rng, limits);
    return rng_between(rng, 1, limit);
}

static int make(const struct change *change, uint64_t parent, const char *name, mode_t type,
                uint64_t *inode)
{
    static const char target[] = "some/other/place";
    struct tree_new what = {.mode = type | 0777, .target = type == S_IFLNK ? target : NULL};
    struct tree_entry entry;
    trace(1, "make %" PRIu64 "/%s of type %o", parent, name, type);
    TRY(tree_make(change->pool, parent, name, &what, &entry));
    *inode = entry.stat.st_ino;
    struct model_file *file = model_add_file(change->next, *inode, what.mode);
    if (type == S_IFLNK) {
        uint8_t *content = bytes_edit(&file->content, sizeof target - 1);
        memcpy(content, target, sizeof target - 1);
    }
    model_add_name(change->next, parent, name, *inode);
    set_mtime(change, *inode);
    set_mtime(change, parent);
    return 0;
}

/* Grows the model's file to hold the range, and returns the range for the caller to fill. */
static uint8_t *edit_range(const struct change *change, struct model_file *file, uint64_t offset,
                           size_t length)
{
    size_t size = (size_t)max64(file->content->size, offset + length);
    uint8_t *content = bytes_edit(&file->content, size);
    file->mtime = change->now;
    return content + offset;
}

static int write_random_bytes(const struct change *change, struct model_file *file, uint64_t offset,
                              size_t length)
{
    uint8_t *bytes = edit_range(change, file, offset, length);
    rng_fill(change->rng, bytes, length);
    trace(1, "write %zu bytes to %" PRIu64 " at %" PRIu64, length, file->inode, offset);
    return tree_write(change->pool, file->inode, offset, bytes, length);
}

static void drop_name(const struct change *change, struct model_name *name)
{
    uint64_t inode = name->inode;
    model_remove_name(change->next, name);
    if (model_links(change->next, inode) > 0)
        return;
    /* Sometimes the file stays an orphan, which the next opening must delete. */
    if (!rng_one_in(change->rng, 5))
        tree_forget(change->pool, inode);
}

static int remove_name(const struct change *change, struct model_name *name)
{
    bool is_directory = S_ISDIR(model_file(change->next, name->inode)->mode);
    trace(1, "remove %" PRIu64 "/%s", name->parent, name->text);
    if (is_directory)
        TRY(tree_rmdir(change->pool, name->parent, name->text));
    else
        TRY(tree_unlink(change->pool, name->parent, name->text));
    set_mtime(change, name->parent);
    drop_name(change, name);
    return 0;
}

/* ---- Random operations ---- */

static bool can_add_name(struct model *model, const struct model_name *name)
{
    return model->name_count < MOST_NAMES && !model_name(model, name->parent, name->text);
}

static int random_make(const struct change *change)
{
    static const mode_t types[] = {S_IFREG, S_IFREG, S_IFREG, S_IFREG, S_IFDIR, S_IFLNK};
    struct model_name name = pick_name(change);
    if (!can_add_name(change->next, &name))
        return NOTHING_TO_DO;
    mode_t type = RNG_PICK(change->rng, types);
    return make(change, name.parent, name.text, type, &name.inode);
}

static int random_write(const struct change *change)
{
    struct model_file *file = pick_file(change, S_IFREG);
    if (!file)
        return NOTHING_TO_DO;
    size_t size = file->content->size;
    bool appends = size < LARGE_FILE_BYTES && rng_one_in(change->rng, 2);
    size_t length = pick_length(change->rng);
    uint64_t offset = size;
    if (!appends)
        offset = rng_below(change->rng, size + MOST_GAP_BYTES);
    return write_random_bytes(change, file, offset, length);
}

static int random_resize(const struct change *change)
{
    struct model_file *file = pick_file(change, S_IFREG);
    if (!file)
        return NOTHING_TO_DO;
    struct stat wanted = {.st_size = rng_below(change->rng, file->content->size + MOST_GAP_BYTES)};
    struct tree_entry entry;
    bytes_edit(&file->content, (size_t)wanted.st_size);
    file->mtime = change->now;
    trace(1, "resize %" PRIu64 " to %zu", file->inode, file->content->size);
    return tree_setattr(change->pool, file->inode, &wanted, TREE_SET_SIZE, &entry);
}

static int random_punch(const struct change *change)
{
    struct model_file *file = pick_file(change, S_IFREG);
    if (!file || !file->content->size)
        return NOTHING_TO_DO;
    size_t offset = rng_below(change->rng, file->content->size);
    size_t length = 1 + rng_below(change->rng, file->content->size - offset);
    uint8_t *hole = edit_range(change, file, offset, length);
    memset(hole, 0, length);
    trace(1, "punch %zu bytes of %" PRIu64 " at %zu", length, file->inode, offset);
    return tree_fallocate(change->pool, file->inode, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                          offset, length);
}

static int random_clone(const struct change *change)
{
    struct model_file *from = pick_file(change, S_IFREG);
    struct model_file *to = pick_file(change, S_IFREG);
    if (from == to || !from->content->size || to->content->size > LARGE_FILE_BYTES)
        return NOTHING_TO_DO;
    size_t source = rng_below(change->rng, from->content->size);
    size_t length = 1 + rng_below(change->rng, from->content->size - source);
    size_t offset = rng_below(change->rng, to->content->size + 1);
    trace(1, "clone %zu bytes of %" PRIu64 " at %zu to %" PRIu64 " at %zu", length, from->inode,
          source, to->inode, offset);
    int64_t count = tree_clone(change->pool, from->inode, source, to->inode, offset, length);
    if (count < 0)
        return (int)count;
    require(count > 0 && (size_t)count <= length, "a clone copies %" PRId64 " bytes", count);
    uint8_t *copy = edit_range(change, to, offset, (size_t)count);
    memcpy(copy, from->content->at + source, (size_t)count);
    return 0;
}

static int random_link(const struct change *change)
{
    struct model_file *file = pick_file(change, S_IFREG);
    struct model_name name = pick_name(change);
    struct tree_entry entry;
    if (!file || !can_add_name(change->next, &name))
        return NOTHING_TO_DO;
    model_add_name(change->next, name.parent, name.text, file->inode);
    set_mtime(change, name.parent);
    trace(1, "link %" PRIu64 " as %" PRIu64 "/%s", file->inode, name.parent, name.text);
    return tree_link(change->pool, file->inode, name.parent, name.text, &entry);
}

static int random_remove(const struct change *change)
{
    struct model *model = change->next;
    struct model_name *name = &model->names[rng_below(change->rng, model->name_count)];
    if (model->name_count < 3 || model_children(model, name->inode))
        return NOTHING_TO_DO;
    return remove_name(change, name);
}

/* Allows only renames that must succeed. A directory moves only to the top one, so that it never
 * lands inside itself. */
static bool can_rename(struct model *model, const struct model_name *from,
                       const struct model_name *to)
{
    const struct model_name *replaced = model_name(model, to->parent, to->text);
    if (S_ISDIR(model_file(model, from->inode)->mode))
        return !replaced && to->parent == TOP_DIRECTORY;
    if (!replaced)
        return true;
    return replaced->inode != from->inode && !S_ISDIR(model_file(model, replaced->inode)->mode);
}

static int random_rename(const struct change *change)
{
    struct model *model = change->next;
    if (!model->name_count)
        return NOTHING_TO_DO;
    struct model_name from = model->names[rng_below(change->rng, model->name_count)];
    struct model_name to = pick_name(change);
    if (!can_rename(model, &from, &to))
        return NOTHING_TO_DO;
    trace(1, "rename %" PRIu64 "/%s to %" PRIu64 "/%s", from.parent, from.text, to.parent, to.text);
    TRY(tree_rename(change->pool, from.parent, from.text, to.parent, to.text, 0));

    struct model_name *replaced = model_name(model, to.parent, to.text);
    if (replaced)
        drop_name(change, replaced);
    to.inode = from.inode;
    *model_name(model, from.parent, from.text) = to;
    set_mtime(change, from.parent);
    set_mtime(change, to.parent);
    return 0;
}

static int random_xattr(const struct change *change)
{
    struct model_file *file = pick_file(change, S_IFREG);
    if (!file)
        return NOTHING_TO_DO;
    size_t size = 1 + pick_length(change->rng) % TREE_XATTR_VALUE_MAX;
    uint8_t *value = bytes_edit(&file->xattr, size);
    rng_fill(change->rng, value, size);
    trace(1, "set an attribute of %zu bytes on %" PRIu64, size, file->inode);
    return tree_setxattr(change->pool, file->inode, MODEL_XATTR, file->xattr->at, size, 0);
}

/* ---- Entry points ---- */

int workload_create(struct world *world, const char *name, uint64_t *inode)
{
    struct change change = change_begin(world);
    int error = make(&change, TOP_DIRECTORY, name, S_IFREG, inode);
    change_end(&change, error);
    return error;
}

int workload_write(struct world *world, uint64_t inode, uint64_t offset, size_t length)
{
    struct change change = change_begin(world);
    int error = write_random_bytes(&change, model_file(change.next, inode), offset, length);
    change_end(&change, error);
    return error;
}

int workload_unlink(struct world *world, uint64_t parent, const char *name)
{
    struct change change = change_begin(world);
    int error = remove_name(&change, model_name(change.next, parent, name));
    change_end(&change, error);
    return error;
}

/* Reads and the cleaner leave the model as it is. */
static int read_or_clean(struct world *world)
{
    struct model *model = world_model(world);
    const struct model_file *file = &model->files[rng_below(&world->rng, model->file_count)];
    int result;
    if (S_ISREG(file->mode)) {
        uint64_t offset = rng_below(&world->rng, file->content->size + 1);
        size_t length = pick_length(&world->rng);
        result = compare_range(world->pool, file, offset, length);
        trace(1, "read %" PRIu64 " at %" PRIu64 ": %d", file->inode, offset, result);
    } else {
        result = upkeep_clean_once(world->upkeep);
        trace(1, "clean: %d", result);
    }
    crash_images_check(world);
    return result < 0 ? result : 0;
}

typedef int operation(const struct change *change);

int workload_step(struct world *world)
{
    /* An operation that is listed more often is more likely. */
    static operation *const operations[] = {
        random_make,   random_make,   random_make,   random_write, random_write,  random_write,
        random_write,  random_write,  random_write,  random_punch, random_clone,  random_link,
        random_resize, random_remove, random_remove, random_xattr, random_rename,
    };
    if (world->history_length > 1 && rng_one_in(&world->rng, 5))
        return world_try_sync(world);
    if (rng_one_in(&world->rng, 6))
        return read_or_clean(world);
    int result;
    do {
        struct change change = change_begin(world);
        operation *chosen = RNG_PICK(&world->rng, operations);
        result = chosen(&change);
        change_end(&change, result);
    } while (result == NOTHING_TO_DO);
    return result;
}

void workload_run(struct world *world, unsigned steps)
{
    for (unsigned step = 0; step < steps; step++) {
        int error = workload_step(world);
        require(!error, "an operation fails: %s; %s", strerror(-error),
                world_status(world)->read_only_reason);
    }
}

uint64_t workload_store(struct world *world, size_t size)
{
    char name[16];
    uint64_t inode = 0;
    do {
        unsigned number = rng_below(&world->rng, 1000);
        snprintf(name, sizeof name, "s%u", number);
    } while (model_name(world_model(world), TOP_DIRECTORY, name));
    int error = workload_create(world, name, &inode);
    for (size_t at = 0; !error && at < size; at += TREE_IO_MAX)
        error = workload_write(world, inode, at, (size_t)min64(size - at, TREE_IO_MAX));
    require(!error, "cannot store a file: %s", strerror(-error));
    return inode;
}

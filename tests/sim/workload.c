/* workload.c: each operation, once as a call to the tree and once as a change to the model. */
#include "tests/sim/workload.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>

#include "tests/sim/crash_images.h"
#include "tests/sim/harness.h"

enum {
    CROWD = 14,       /* names, past which the rng add none */
    NOTHING_TO_DO = 1 /* the model has nothing that the operation applies to */
};

/* An operation changes `next` as though it succeeded. */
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
    world->machine->now_ms += rng_between(&world->rng, 1, 2000);
    return (struct change){world, world->pool, &world->rng, model_copy(world_model(world)),
                           host->wall_clock(host->context)};
}

static int change_end(const struct change *change, int result)
{
    if (result < 0)
        trace(1, "  fails: %s", strerror(-result));
    if (result)
        model_release(change->next);
    else
        world_record(change->world, change->next);
    crash_images_check(change->world);
    return result;
}

static void touch(const struct change *change, uint64_t inode)
{
    model_file(change->next, inode)->mtime = change->now;
}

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

/* A name that may be taken or free. */
static struct model_name pick_place(const struct change *change)
{
    struct model_name place = {.parent = pick_file(change, S_IFDIR)->inode};
    place.text[0] = (char)('a' + rng_below(change->rng, 8));
    return place;
}

static size_t pick_length(struct rng *rng)
{
    static const unsigned limits[] = {10, 300, 5000, 5000, 20000, 20000, 70000, 300000};
    return rng_between(rng, 1, RNG_PICK(rng, limits));
}

static int make(const struct change *change, uint64_t parent, const char *name, mode_t type,
                uint64_t *inode)
{
    static const char target[] = "some/other/place";
    struct tree_new what = {.mode = type | 0777, .target = type == S_IFLNK ? target : NULL};
    struct tree_entry entry;
    trace(1, "make %" PRIu64 "/%s of type %o", parent, name, type);
    int error = tree_make(change->pool, parent, name, &what, &entry);
    if (error)
        return error;
    *inode = entry.stat.st_ino;
    struct model_file *file = model_add_file(change->next, *inode, what.mode);
    if (what.target)
        memcpy(bytes_edit(&file->content, sizeof target - 1), target, sizeof target - 1);
    model_add_name(change->next, parent, name, *inode);
    touch(change, *inode);
    touch(change, parent);
    return 0;
}

static uint8_t *edit_range(const struct change *change, struct model_file *file, uint64_t offset,
                           size_t length)
{
    size_t end = (size_t)offset + length, size = file->content->size;
    file->mtime = change->now;
    return bytes_edit(&file->content, end > size ? end : size) + offset;
}

static int write_noise(const struct change *change, struct model_file *file, uint64_t offset,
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
    /* One that is not forgotten is left for the next opening to reap. */
    if (!model_links(change->next, inode) && !rng_one_in(change->rng, 5))
        tree_forget(change->pool, inode);
}

static int remove_name(const struct change *change, struct model_name *name)
{
    bool is_directory = S_ISDIR(model_file(change->next, name->inode)->mode);
    trace(1, "remove %" PRIu64 "/%s", name->parent, name->text);
    int error = (is_directory ? tree_rmdir : tree_unlink)(change->pool, name->parent, name->text);
    if (!error) {
        touch(change, name->parent);
        drop_name(change, name);
    }
    return error;
}

static int random_make(const struct change *change)
{
    static const mode_t types[] = {S_IFREG, S_IFREG, S_IFREG, S_IFREG, S_IFDIR, S_IFLNK};
    struct model_name place = pick_place(change);
    if (change->next->name_count >= CROWD || model_name(change->next, place.parent, place.text))
        return NOTHING_TO_DO;
    return make(change, place.parent, place.text, RNG_PICK(change->rng, types), &place.inode);
}

static int random_write(const struct change *change)
{
    struct model_file *file = pick_file(change, S_IFREG);
    if (!file)
        return NOTHING_TO_DO;
    size_t size = file->content->size;
    bool appends = size < 500000 && rng_one_in(change->rng, 2);
    return write_noise(change, file, appends ? size : rng_below(change->rng, size + 9000),
                       pick_length(change->rng));
}

static int random_resize(const struct change *change)
{
    struct model_file *file = pick_file(change, S_IFREG);
    if (!file)
        return NOTHING_TO_DO;
    struct stat wanted = {.st_size = rng_below(change->rng, file->content->size + 9000)};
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
    memset(edit_range(change, file, offset, length), 0, length);
    trace(1, "punch %zu bytes of %" PRIu64 " at %zu", length, file->inode, offset);
    return tree_fallocate(change->pool, file->inode, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                          offset, length);
}

static int random_clone(const struct change *change)
{
    struct model_file *from = pick_file(change, S_IFREG), *to = pick_file(change, S_IFREG);
    if (from == to || !from->content->size || to->content->size > 500000)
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
    memcpy(edit_range(change, to, offset, (size_t)count), from->content->at + source,
           (size_t)count);
    return 0;
}

static int random_link(const struct change *change)
{
    struct model_file *file = pick_file(change, S_IFREG);
    struct model_name place = pick_place(change);
    struct tree_entry entry;
    if (!file || change->next->name_count >= CROWD ||
        model_name(change->next, place.parent, place.text))
        return NOTHING_TO_DO;
    model_add_name(change->next, place.parent, place.text, file->inode);
    touch(change, place.parent);
    trace(1, "link %" PRIu64 " as %" PRIu64 "/%s", file->inode, place.parent, place.text);
    return tree_link(change->pool, file->inode, place.parent, place.text, &entry);
}

static int random_remove(const struct change *change)
{
    struct model *model = change->next;
    struct model_name *name = &model->names[rng_below(change->rng, model->name_count)];
    if (model->name_count < 3 || model_children(model, name->inode))
        return NOTHING_TO_DO;
    return remove_name(change, name);
}

static int random_rename(const struct change *change)
{
    struct model *model = change->next;
    if (!model->name_count)
        return NOTHING_TO_DO;
    struct model_name from = model->names[rng_below(change->rng, model->name_count)];
    struct model_name to = pick_place(change);
    struct model_name *victim = model_name(model, to.parent, to.text);
    if (S_ISDIR(model_file(model, from.inode)->mode)
            ? victim || to.parent != TOP_DIRECTORY
            : victim &&
                  (victim->inode == from.inode || S_ISDIR(model_file(model, victim->inode)->mode)))
        return NOTHING_TO_DO;
    trace(1, "rename %" PRIu64 "/%s to %" PRIu64 "/%s", from.parent, from.text, to.parent, to.text);
    int error = tree_rename(change->pool, from.parent, from.text, to.parent, to.text, 0);
    if (error)
        return error;
    if (victim)
        drop_name(change, victim);
    to.inode = from.inode;
    *model_name(model, from.parent, from.text) = to;
    touch(change, from.parent);
    touch(change, to.parent);
    return 0;
}

static int random_xattr(const struct change *change)
{
    struct model_file *file = pick_file(change, S_IFREG);
    if (!file)
        return NOTHING_TO_DO;
    size_t size = 1 + pick_length(change->rng) % TREE_XATTR_VALUE_MAX;
    rng_fill(change->rng, bytes_edit(&file->xattr, size), size);
    trace(1, "set an attribute of %zu bytes on %" PRIu64, size, file->inode);
    return tree_setxattr(change->pool, file->inode, MODEL_XATTR, file->xattr->at, size, 0);
}

int workload_create(struct world *world, const char *name, uint64_t *inode)
{
    struct change change = change_begin(world);
    return change_end(&change, make(&change, TOP_DIRECTORY, name, S_IFREG, inode));
}

int workload_write(struct world *world, uint64_t inode, uint64_t offset, size_t length)
{
    struct change change = change_begin(world);
    return change_end(&change,
                      write_noise(&change, model_file(change.next, inode), offset, length));
}

int workload_unlink(struct world *world, uint64_t parent, const char *name)
{
    struct change change = change_begin(world);
    return change_end(&change, remove_name(&change, model_name(change.next, parent, name)));
}

/* Reads and the cleaner leave the model as it is. */
static int read_or_clean(struct world *world)
{
    struct model *model = world_model(world);
    const struct model_file *file = &model->files[rng_below(&world->rng, model->file_count)];
    int result;
    if (S_ISREG(file->mode)) {
        uint64_t offset = rng_below(&world->rng, file->content->size + 1);
        result = compare_range(world->pool, file, offset, pick_length(&world->rng));
        trace(1, "read %" PRIu64 " at %" PRIu64 ": %d", file->inode, offset, result);
    } else {
        result = upkeep_clean_once(world->upkeep);
        trace(1, "clean: %d", result);
    }
    crash_images_check(world);
    return result < 0 ? result : 0;
}

int workload_step(struct world *world)
{
    static int (*const operations[])(const struct change *) = {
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
        result = change_end(&change, RNG_PICK(&world->rng, operations)(&change));
    } while (result == NOTHING_TO_DO);
    return result;
}

void workload_run(struct world *world, unsigned steps)
{
    while (steps--) {
        int error = workload_step(world);
        require(!error, "an operation fails: %s; %s", strerror(-error),
                world_status(world)->read_only_reason);
    }
}

uint64_t workload_store(struct world *world, size_t size)
{
    char name[8];
    uint64_t inode = 0;
    do
        snprintf(name, sizeof name, "s%u", rng_below(&world->rng, 1000) % 1000);
    while (model_name(world_model(world), TOP_DIRECTORY, name));
    int error = workload_create(world, name, &inode);
    for (size_t at = 0; !error && at < size; at += TREE_IO_MAX)
        error = workload_write(world, inode, at, size - at < TREE_IO_MAX ? size - at : TREE_IO_MAX);
    require(!error, "cannot store a file: %s", strerror(-error));
    return inode;
}

/* compare.c: reads a pool through the tree's calls and looks for differences from the model. */
#include "tests/sim/compare.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "tests/sim/harness.h"
#include "tests/sim/rng.h"

static uint8_t scratch[TREE_IO_MAX];

/* Counts the names in a directory by whether the model has them. */
struct listing {
    struct model *model;
    uint64_t directory;
    unsigned expected, unexpected;
};

static bool count_name(void *context, const char *text, const struct tree_entry *entry,
                       uint64_t cookie)
{
    (void)cookie;
    struct listing *listing = context;
    const struct model_name *name = model_name(listing->model, listing->directory, text);
    if (name && name->inode == entry->stat.st_ino)
        listing->expected++;
    else if (strcmp(text, ".") != 0 && strcmp(text, "..") != 0)
        listing->unexpected++;
    return true;
}

static bool bytes_equal(const struct bytes *expected, const void *found, size_t size)
{
    return size == expected->size && memcmp(found, expected->at, size) == 0;
}

/* Compares one aspect of a file. Returns the pool's error, or 0 with `*matches` set. */
typedef int aspect_check(struct pool *pool, struct model *model, const struct model_file *file,
                         bool *matches);

static int check_attributes(struct pool *pool, struct model *model, const struct model_file *file,
                            bool *matches)
{
    struct tree_entry entry;
    TRY(tree_getattr(pool, file->inode, &entry));
    const struct stat *found = &entry.stat;
    bool same_time = found->st_mtim.tv_sec == file->mtime.tv_sec &&
                     found->st_mtim.tv_nsec == file->mtime.tv_nsec;
    *matches = found->st_mode == file->mode && same_time;
    if (*matches && !S_ISDIR(file->mode))
        *matches = (size_t)found->st_size == file->content->size &&
                   found->st_nlink == model_links(model, file->inode);
    return 0;
}

static int check_names(struct pool *pool, struct model *model, const struct model_file *file,
                       bool *matches)
{
    if (!S_ISDIR(file->mode)) {
        *matches = true;
        return 0;
    }
    *matches = false;
    struct listing listing = {.model = model, .directory = file->inode};
    int error = tree_list(pool, file->inode, 0, LIST_NAMES, count_name, &listing);
    /* A wrong name is a difference even if the listing then fails. */
    if (listing.unexpected)
        return 0;
    if (error)
        return error;

    for (unsigned i = 0; i < model->name_count; i++) {
        const struct model_name *name = &model->names[i];
        if (name->parent != file->inode)
            continue;
        struct tree_entry entry;
        TRY(tree_lookup(pool, name->parent, name->text, &entry));
        if (entry.stat.st_ino != name->inode)
            return 0;
    }
    *matches = listing.expected == model_children(model, file->inode);
    return 0;
}

static int check_target(struct pool *pool, struct model *model, const struct model_file *file,
                        bool *matches)
{
    (void)model;
    if (!S_ISLNK(file->mode)) {
        *matches = true;
        return 0;
    }
    char target[TREE_TARGET_MAX + 1];
    int result = tree_readlink(pool, file->inode, target);
    if (result < 0)
        return result;
    *matches = bytes_equal(file->content, target, strlen(target));
    return 0;
}

static int check_xattr(struct pool *pool, struct model *model, const struct model_file *file,
                       bool *matches)
{
    (void)model;
    ssize_t size = tree_getxattr(pool, file->inode, MODEL_XATTR, scratch, TREE_XATTR_VALUE_MAX);
    if (size == -ENODATA)
        size = 0;
    if (size < 0)
        return (int)size;
    *matches = bytes_equal(file->xattr, scratch, (size_t)size);
    return 0;
}

/* The FUSE layer reports both of these to a program as EIO. */
static bool is_eio(int error)
{
    return error == -EIO || error == -ETIMEDOUT;
}

static bool is_allowed(int error, enum strictness strictness)
{
    return strictness == MAY_GIVE_EIO && is_eio(error);
}

const char *compare_metadata(struct pool *pool, struct model *model, enum strictness strictness)
{
    static const struct {
        const char *name;
        aspect_check *check;
    } aspects[] = {
        {.name = "attributes", .check = check_attributes},
        {.name = "names", .check = check_names},
        {.name = "target", .check = check_target},
        {.name = "extended attribute", .check = check_xattr},
    };
    static char difference[128];

    for (size_t aspect = 0; aspect < COUNT_OF(aspects); aspect++) {
        for (unsigned i = 0; i < model->file_count; i++) {
            bool matches = false;
            int error = aspects[aspect].check(pool, model, &model->files[i], &matches);
            if ((!error && matches) || is_allowed(error, strictness))
                continue;
            snprintf(difference, sizeof difference, "%s of inode %" PRIu64 ": %s",
                     aspects[aspect].name, model->files[i].inode,
                     error ? strerror(-error) : "not as expected");
            return difference;
        }
    }
    return NULL;
}

int compare_range(struct pool *pool, const struct model_file *file, uint64_t offset,
                  uint64_t length)
{
    const struct bytes *content = file->content;
    for (uint64_t end = offset + length; offset < end; offset += TREE_IO_MAX) {
        size_t asked = (size_t)min64(end - offset, TREE_IO_MAX);
        size_t due = (size_t)min64(saturating_sub(content->size, offset), asked);
        ssize_t got = tree_read(pool, file->inode, offset, scratch, asked);
        if (got < 0)
            return (int)got;
        bool same_bytes = due == 0 || memcmp(scratch, content->at + offset, due) == 0;
        require((size_t)got == due && same_bytes,
                "wrong bytes from inode %" PRIu64 " at %" PRIu64 " (%zd read, %zu due)",
                file->inode, offset, got, due);
    }
    return 0;
}

/* Parts of a file that does not read whole may still read, and they must be right too. */
static void compare_samples(struct pool *pool, const struct model_file *file)
{
    for (uint64_t offset = 0; offset < file->content->size; offset += 4 * SECTOR_BYTES) {
        int error = compare_range(pool, file, offset, SECTOR_BYTES);
        require(!error || is_eio(error), "damage gives %s", strerror(-error));
    }
}

void compare_contents(struct pool *pool, const struct model *model, enum strictness strictness)
{
    for (unsigned i = 0; i < model->file_count; i++) {
        const struct model_file *file = &model->files[i];
        if (!S_ISREG(file->mode))
            continue;
        /* Asking for one byte more shows that the file ends where it should. */
        int error = compare_range(pool, file, 0, file->content->size + 1);
        if (!error)
            continue;
        require(is_allowed(error, strictness), "inode %" PRIu64 " does not read: %s", file->inode,
                strerror(-error));
        compare_samples(pool, file);
    }
}

bool compare_reads_whole(struct pool *pool, struct model *model)
{
    if (compare_metadata(pool, model, MUST_READ))
        return false;
    for (unsigned i = 0; i < model->file_count; i++) {
        const struct model_file *file = &model->files[i];
        if (S_ISREG(file->mode) && compare_range(pool, file, 0, file->content->size + 1) != 0)
            return false;
    }
    return true;
}

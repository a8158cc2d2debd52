/* compare.c: reads a pool through the tree's calls and looks for differences from the model. */
#include "tests/sim/compare.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "tests/sim/harness.h"

static uint8_t scratch[TREE_IO_MAX];

struct listing {
    struct model *model;
    uint64_t directory;
    unsigned known, unknown;
};

static bool note_name(void *context, const char *text, const struct tree_entry *entry,
                      uint64_t cookie)
{
    (void)cookie;
    struct listing *listing = context;
    const struct model_name *name = model_name(listing->model, listing->directory, text);
    if (name && name->inode == entry->stat.st_ino)
        listing->known++;
    else if (strcmp(text, ".") != 0 && strcmp(text, "..") != 0)
        listing->unknown++;
    return true;
}

static bool holds(const struct bytes *expected, const void *found, size_t size)
{
    return size == expected->size && !memcmp(found, expected->at, size);
}

/* Each of these returns 1 for a match, 0 for a difference, or an error. */
typedef int aspect_check(struct pool *pool, struct model *model, const struct model_file *file);

static int attributes_match(struct pool *pool, struct model *model, const struct model_file *file)
{
    struct tree_entry entry;
    int error = tree_getattr(pool, file->inode, &entry);
    if (error)
        return error;
    const struct stat *found = &entry.stat;
    return found->st_mode == file->mode && found->st_mtim.tv_sec == file->mtime.tv_sec &&
           found->st_mtim.tv_nsec == file->mtime.tv_nsec &&
           (S_ISDIR(file->mode) || ((size_t)found->st_size == file->content->size &&
                                    found->st_nlink == model_links(model, file->inode)));
}

static int names_match(struct pool *pool, struct model *model, const struct model_file *file)
{
    if (!S_ISDIR(file->mode))
        return 1;
    struct listing listing = {model, file->inode, 0, 0};
    int error = tree_list(pool, file->inode, 0, false, note_name, &listing);
    if (error || listing.unknown)
        return listing.unknown ? 0 : error;
    for (unsigned i = 0; i < model->name_count; i++) {
        const struct model_name *name = &model->names[i];
        struct tree_entry entry;
        if (name->parent != file->inode)
            continue;
        error = tree_lookup(pool, name->parent, name->text, &entry);
        if (error || entry.stat.st_ino != name->inode)
            return error;
    }
    return listing.known == model_children(model, file->inode);
}

static int target_matches(struct pool *pool, struct model *model, const struct model_file *file)
{
    (void)model;
    if (!S_ISLNK(file->mode))
        return 1;
    char target[TREE_TARGET_MAX + 1];
    int error = tree_readlink(pool, file->inode, target);
    return error < 0 ? error : holds(file->content, target, strlen(target));
}

static int xattr_matches(struct pool *pool, struct model *model, const struct model_file *file)
{
    (void)model;
    ssize_t size = tree_getxattr(pool, file->inode, MODEL_XATTR, scratch, TREE_XATTR_VALUE_MAX);
    if (size == -ENODATA)
        size = 0;
    return size < 0 ? (int)size : holds(file->xattr, scratch, (size_t)size);
}

/* A program is told EIO for both. */
static bool is_eio(int result)
{
    return result == -EIO || result == -ETIMEDOUT;
}

const char *compare_metadata(struct pool *pool, struct model *model, enum strictness strictness)
{
    static const struct {
        const char *name;
        aspect_check *check;
    } aspects[] = {{"attributes", attributes_match},
                   {"names", names_match},
                   {"target", target_matches},
                   {"extended attribute", xattr_matches}};
    static char difference[128];

    for (size_t aspect = 0; aspect < sizeof aspects / sizeof *aspects; aspect++) {
        for (unsigned i = 0; i < model->file_count; i++) {
            int result = aspects[aspect].check(pool, model, &model->files[i]);
            if (result == 1 || (is_eio(result) && strictness == MAY_GIVE_EIO))
                continue;
            snprintf(difference, sizeof difference, "%s of inode %" PRIu64 ": %s",
                     aspects[aspect].name, model->files[i].inode,
                     result ? strerror(-result) : "not as expected");
            return difference;
        }
    }
    return NULL;
}

int compare_range(struct pool *pool, const struct model_file *file, uint64_t offset,
                  uint64_t length)
{
    uint64_t size = file->content->size;
    for (uint64_t end = offset + length; offset < end; offset += TREE_IO_MAX) {
        size_t asked = (size_t)(end - offset < TREE_IO_MAX ? end - offset : TREE_IO_MAX);
        size_t due = (size_t)(offset >= size ? 0 : size - offset < asked ? size - offset : asked);
        ssize_t got = tree_read(pool, file->inode, offset, scratch, asked);
        if (got < 0)
            return (int)got;
        require((size_t)got == due && (!due || !memcmp(scratch, file->content->at + offset, due)),
                "wrong bytes from inode %" PRIu64 " at %" PRIu64 " (%zd read, %zu due)",
                file->inode, offset, got, due);
    }
    return 0;
}

unsigned compare_contents(struct pool *pool, const struct model *model, enum strictness strictness)
{
    unsigned unreadable = 0;
    for (unsigned i = 0; i < model->file_count; i++) {
        const struct model_file *file = &model->files[i];
        int error = S_ISREG(file->mode) ? compare_range(pool, file, 0, file->content->size + 1) : 0;
        require(!error || (is_eio(error) && strictness == MAY_GIVE_EIO),
                "inode %" PRIu64 " does not read: %s", file->inode, strerror(-error));
        unreadable += error != 0;
        /* Whatever the smaller reads do return must be right too. */
        for (uint64_t at = 0; error && at < file->content->size; at += 4 * SECTOR_BYTES) {
            int result = compare_range(pool, file, at, SECTOR_BYTES);
            require(!result || is_eio(result), "damage gives %s", strerror(-result));
        }
    }
    return unreadable;
}

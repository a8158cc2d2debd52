/* model.c: keeps the model's files and names. */
#include "tests/sim/model.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "fs/base/bytes.h"
#include "tests/sim/harness.h"
#include "tests/sim/heap.h"

static void bytes_release(struct bytes *bytes)
{
    if (!bytes)
        return;
    bytes->references--;
    if (bytes->references == 0)
        sim_free(bytes);
}

uint8_t *bytes_edit(struct bytes **bytes, size_t size)
{
    struct bytes *copy = sim_zeroed(sizeof *copy + size);
    copy->references = 1;
    copy->size = size;
    if (*bytes)
        memcpy(copy->at, (*bytes)->at, (size_t)min64(size, (*bytes)->size));
    bytes_release(*bytes);
    *bytes = copy;
    return copy->at;
}

struct model *model_new(const struct stat *top)
{
    struct model *model = sim_zeroed(sizeof *model);
    model->references = 1;
    struct model_file *directory = model_add_file(model, TOP_DIRECTORY, top->st_mode);
    directory->mtime = top->st_mtim;
    return model;
}

struct model *model_copy(const struct model *model)
{
    struct model *copy = sim_resize(NULL, sizeof *copy);
    *copy = *model;
    copy->references = 1;
    for (unsigned i = 0; i < copy->file_count; i++) {
        copy->files[i].content->references++;
        copy->files[i].xattr->references++;
    }
    return copy;
}

static void drop_file(struct model *model, struct model_file *file)
{
    bytes_release(file->content);
    bytes_release(file->xattr);
    model->file_count--;
    *file = model->files[model->file_count];
}

void model_release(struct model *model)
{
    model->references--;
    if (model->references > 0)
        return;
    while (model->file_count)
        drop_file(model, &model->files[model->file_count - 1]);
    sim_free(model);
}

struct model_file *model_add_file(struct model *model, uint64_t inode, mode_t mode)
{
    require(model->file_count < MODEL_FILES, "the model has too many files");
    for (unsigned i = 0; i < model->file_count; i++)
        require(model->files[i].inode != inode, "inode %" PRIu64 " is given out twice", inode);
    struct model_file *file = &model->files[model->file_count++];
    *file = (struct model_file){.inode = inode, .mode = mode};
    bytes_edit(&file->content, 0);
    bytes_edit(&file->xattr, 0);
    return file;
}

struct model_file *model_file(struct model *model, uint64_t inode)
{
    for (unsigned i = 0; i < model->file_count; i++)
        if (model->files[i].inode == inode)
            return &model->files[i];
    fail("the model has no inode %" PRIu64, inode);
}

void model_add_name(struct model *model, uint64_t parent, const char *text, uint64_t inode)
{
    require(model->name_count < MODEL_NAMES, "the model has too many names");
    struct model_name *name = &model->names[model->name_count++];
    *name = (struct model_name){.parent = parent, .inode = inode};
    snprintf(name->text, sizeof name->text, "%s", text);
}

struct model_name *model_name(struct model *model, uint64_t parent, const char *text)
{
    for (unsigned i = 0; i < model->name_count; i++)
        if (model->names[i].parent == parent && strcmp(model->names[i].text, text) == 0)
            return &model->names[i];
    return NULL;
}

void model_remove_name(struct model *model, struct model_name *name)
{
    uint64_t inode = name->inode;
    model->name_count--;
    *name = model->names[model->name_count];
    if (model_links(model, inode) == 0)
        drop_file(model, model_file(model, inode));
}

unsigned model_links(const struct model *model, uint64_t inode)
{
    unsigned count = 0;
    for (unsigned i = 0; i < model->name_count; i++)
        if (model->names[i].inode == inode)
            count++;
    return count;
}

unsigned model_children(const struct model *model, uint64_t directory)
{
    unsigned count = 0;
    for (unsigned i = 0; i < model->name_count; i++)
        if (model->names[i].parent == directory)
            count++;
    return count;
}

uint64_t model_bytes(const struct model *model)
{
    uint64_t bytes = 0;
    for (unsigned i = 0; i < model->file_count; i++)
        bytes += model->files[i].content->size;
    return bytes;
}

/* model.h: what the files should be, in plain arrays. Copies share their contents. */
#pragma once
#include "fs/tree/tree.h"

enum {
    MODEL_FILES = 128,
    MODEL_NAMES = 160
};

#define MODEL_XATTR "user.note"

struct bytes {
    unsigned references;
    size_t size;
    uint8_t at[];
};

struct model_file {
    uint64_t inode;
    mode_t mode;
    struct timespec mtime;
    struct bytes *content; /* a symbolic link's is its target */
    struct bytes *xattr;   /* empty if it has none */
};

struct model_name {
    uint64_t parent, inode;
    char text[8];
};

struct model {
    unsigned references;
    unsigned file_count, name_count;
    struct model_file files[MODEL_FILES];
    struct model_name names[MODEL_NAMES];
};

struct model *model_new(const struct stat *top);
struct model *model_copy(const struct model *model);
void model_release(struct model *model);

struct model_file *model_add_file(struct model *model, uint64_t inode, mode_t mode);
struct model_file *model_file(struct model *model, uint64_t inode);
void model_add_name(struct model *model, uint64_t parent, const char *text, uint64_t inode);
/* Returns NULL if there is none. */
struct model_name *model_name(struct model *model, uint64_t parent, const char *text);
/* The file goes with its last name. */
void model_remove_name(struct model *model, struct model_name *name);
unsigned model_links(const struct model *model, uint64_t inode);
unsigned model_children(const struct model *model, uint64_t directory);
uint64_t model_bytes(const struct model *model);

/* Replaces `*bytes` with a private copy of the given size, grown with zeros. */
uint8_t *bytes_edit(struct bytes **bytes, size_t size);

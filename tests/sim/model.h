/* model.h: the reference model, which says in plain arrays what the files of a pool should be.
 *
 * Copies of a model share the contents of their files, so one can be kept for every operation. */
#pragma once
#include "fs/tree/tree.h"

enum {
    MODEL_FILES = 128,
    MODEL_NAMES = 160
};

/* The only extended attribute that the model follows. */
#define MODEL_XATTR "user.note"

/* A shared string of bytes. Change it only through bytes_edit. */
struct bytes {
    unsigned references;
    size_t size;
    uint8_t at[];
};

struct model_file {
    uint64_t inode;
    mode_t mode;
    struct timespec mtime;
    struct bytes *content; /* for a symbolic link, its target */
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

/* These two return a model with one reference. A new one has only the top directory. */
struct model *model_new(const struct stat *top);
struct model *model_copy(const struct model *model);
void model_release(struct model *model);

struct model_file *model_add_file(struct model *model, uint64_t inode, mode_t mode);
/* Fails the test if there is none. */
struct model_file *model_file(struct model *model, uint64_t inode);
void model_add_name(struct model *model, uint64_t parent, const char *text, uint64_t inode);
/* Returns NULL if there is none. */
struct model_name *model_name(struct model *model, uint64_t parent, const char *text);
/* Removes the file too if that was its last name. Pointers to other entries become invalid. */
void model_remove_name(struct model *model, struct model_name *name);

/* These count the names of a file, the names in a directory, and the bytes in all files. */
unsigned model_links(const struct model *model, uint64_t inode);
unsigned model_children(const struct model *model, uint64_t directory);
uint64_t model_bytes(const struct model *model);

/* Replaces `*bytes` with a private copy of the given size, padded with zeros. Returns the
 * bytes of the copy, for the caller to change. */
uint8_t *bytes_edit(struct bytes **bytes, size_t size);

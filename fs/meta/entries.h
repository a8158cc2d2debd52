/* entries.h: the records of names in directories. meta.h has the locking and the errors. */
#pragma once
#include "fs/meta/meta.h"

struct entry {
    uint64_t parent; /* the directory that holds the name */
    uint64_t cookie; /* its position in a listing of that directory */
    uint64_t inode;
    unsigned type; /* the inode's mode, shifted right by 12 */
    char name[NAME_MAX + 1];
};

/* Fills in the rest of an entry from its parent and name. Returns -ENOENT if there is none. */
int entries_find(struct meta *meta, struct entry *entry);
int entries_add(struct meta *meta, const struct entry *entry);
/* These two find the record by its parent and cookie. */
int entries_update(struct meta *meta, const struct entry *entry);
int entries_delete(struct meta *meta, const struct entry *entry);

enum {
    VISIT_NEXT = 0,
    VISIT_STOP = 1
};

/* A visitor returns VISIT_NEXT, VISIT_STOP or an error, which the listing then returns. It borrows
 * the entry, and may not call the function that is calling it. */
typedef int entry_visitor(void *context, const struct entry *entry);
/* Visits the names in a directory, in order of cookie. */
int entries_list(struct meta *meta, uint64_t parent, uint64_t after_cookie, entry_visitor *visit,
                 void *context);
/* Visits the names of one inode, in order of (parent, cookie), from just after `after`. */
int entries_of_inode(struct meta *meta, uint64_t inode, const struct entry *after,
                     entry_visitor *visit, void *context);

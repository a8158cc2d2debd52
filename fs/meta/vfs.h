/* vfs.h: lets SQLite use a page store as its one database file. */
#pragma once
#include <sqlite3.h>

#include "fs/meta/pages.h"

struct vfs {
    sqlite3_vfs base;
    struct pages *pages;
    int last_error; /* what the latest read or write of a page returned */
    char name[32];  /* for sqlite3_open_v2; no two in a process are the same */
};

/* Returns an SQLite result code. SQLite borrows `vfs`, which must not move until it is
 * unregistered. */
int vfs_register(struct vfs *vfs, struct pages *pages);
/* It also accepts one that is all zeros, or whose registration failed. */
void vfs_unregister(struct vfs *vfs);

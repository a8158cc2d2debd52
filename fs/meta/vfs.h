/* vfs.h: lets SQLite use a page store as its one database file. */
#pragma once
#include <sqlite3.h>

#include "fs/meta/pages.h"

struct vfs {
    sqlite3_vfs base;
    struct pages *pages;
    int last_error; /* the errno behind SQLite's latest I/O error */
    char name[32];
};

/* Returns an SQLite result code. */
int vfs_register(struct vfs *vfs, struct pages *pages);
void vfs_unregister(struct vfs *vfs);

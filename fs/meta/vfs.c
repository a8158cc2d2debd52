/* vfs.c: SQLite's file calls, on the page store. Durability and locking are handled elsewhere, so
 * those calls have nothing to do. */
#include "fs/meta/vfs.h"

#include <errno.h>
#include <stdio.h>

#include "fs/base/bytes.h"

#define UNUSED __attribute__((unused))

enum {
    MOST_PATH_BYTES = 32
};

struct database_file {
    sqlite3_file base;
    struct vfs *vfs;
};

/* ---- The database file ---- */

static struct vfs *vfs_of(sqlite3_file *file)
{
    return ((struct database_file *)file)->vfs;
}

static int file_size(sqlite3_file *file, sqlite3_int64 *size)
{
    *size = (sqlite3_int64)pages_count(vfs_of(file)->pages) * SECTOR_BYTES;
    return SQLITE_OK;
}

/* SQLite reads whole pages, except for parts of the header in the first. */
static int file_read(sqlite3_file *file, void *out, int length, sqlite3_int64 offset)
{
    struct vfs *vfs = vfs_of(file);
    uint64_t page = (uint64_t)offset / SECTOR_BYTES;
    size_t offset_in_page = (size_t)(offset % SECTOR_BYTES);
    if (offset_in_page + (size_t)length > SECTOR_BYTES)
        return SQLITE_CORRUPT; /* the header names another page size */

    uint8_t whole_page[SECTOR_BYTES];
    bool is_partial = length != SECTOR_BYTES;
    vfs->last_error = pages_read(vfs->pages, page, is_partial ? whole_page : out);
    /* An I/O error would roll the transaction back. An interrupted SELECT does not. */
    if (vfs->last_error == -ETIMEDOUT)
        return SQLITE_INTERRUPT;
    if (vfs->last_error)
        return SQLITE_IOERR_READ;
    if (is_partial)
        memcpy(out, whole_page + offset_in_page, (size_t)length);
    /* Past the end SQLite expects zeros, which it has been given, and this code. */
    if (page >= pages_count(vfs->pages))
        return SQLITE_IOERR_SHORT_READ;
    return SQLITE_OK;
}

static int file_write(sqlite3_file *file, const void *bytes, int length, sqlite3_int64 offset)
{
    struct vfs *vfs = vfs_of(file);
    if (length == SECTOR_BYTES && offset % SECTOR_BYTES == 0)
        vfs->last_error = pages_write(vfs->pages, (uint64_t)offset / SECTOR_BYTES, bytes);
    else
        vfs->last_error = -EIO;
    return vfs->last_error ? SQLITE_IOERR_WRITE : SQLITE_OK;
}

/* The database reuses its free pages, and never shrinks. */
static int file_truncate(sqlite3_file *file UNUSED, sqlite3_int64 size UNUSED)
{
    return SQLITE_IOERR_TRUNCATE;
}

static int file_close(sqlite3_file *file UNUSED)
{
    return SQLITE_OK;
}

static int file_ignore(sqlite3_file *file UNUSED, int level UNUSED)
{
    return SQLITE_OK;
}

static int file_check_lock(sqlite3_file *file UNUSED, int *reserved)
{
    *reserved = 0;
    return SQLITE_OK;
}

static int file_control(sqlite3_file *file UNUSED, int operation UNUSED, void *argument UNUSED)
{
    return SQLITE_NOTFOUND;
}

static int file_sector_size(sqlite3_file *file UNUSED)
{
    return SECTOR_BYTES;
}

static int file_characteristics(sqlite3_file *file UNUSED)
{
    return SQLITE_IOCAP_POWERSAFE_OVERWRITE;
}

static const sqlite3_io_methods methods = {
    .iVersion = 1,
    .xClose = file_close,
    .xRead = file_read,
    .xWrite = file_write,
    .xTruncate = file_truncate,
    .xSync = file_ignore,
    .xFileSize = file_size,
    .xLock = file_ignore,
    .xUnlock = file_ignore,
    .xCheckReservedLock = file_check_lock,
    .xFileControl = file_control,
    .xSectorSize = file_sector_size,
    .xDeviceCharacteristics = file_characteristics,
};

/* ---- The filesystem, which has no other file ---- */

static int vfs_open(sqlite3_vfs *base, const char *name UNUSED, sqlite3_file *file, int flags,
                    int *flags_out)
{
    file->pMethods = NULL; /* so that SQLite does not close a file that it could not open */
    if (!(flags & SQLITE_OPEN_MAIN_DB))
        return SQLITE_CANTOPEN;
    *(struct database_file *)file =
        (struct database_file){.base.pMethods = &methods, .vfs = base->pAppData};
    if (flags_out)
        *flags_out = flags;
    return SQLITE_OK;
}

static int vfs_delete(sqlite3_vfs *base UNUSED, const char *name UNUSED, int sync UNUSED)
{
    return SQLITE_OK;
}

static int vfs_access(sqlite3_vfs *base UNUSED, const char *name UNUSED, int flags UNUSED,
                      int *exists)
{
    *exists = 0;
    return SQLITE_OK;
}

static int vfs_full_name(sqlite3_vfs *base UNUSED, const char *name, int size, char *out)
{
    snprintf(out, (size_t)size, "%s", name);
    return SQLITE_OK;
}

int vfs_register(struct vfs *vfs, struct pages *pages)
{
    /* The default VFS lends its clock and its random numbers. */
    const sqlite3_vfs *system = sqlite3_vfs_find(NULL);
    if (!system)
        return SQLITE_NOMEM;
    snprintf(vfs->name, sizeof vfs->name, "sdfs-%p", (void *)vfs);
    vfs->pages = pages;
    vfs->base = (sqlite3_vfs){
        .iVersion = 1,
        .szOsFile = sizeof(struct database_file),
        .mxPathname = MOST_PATH_BYTES,
        .zName = vfs->name,
        .pAppData = vfs,
        .xOpen = vfs_open,
        .xDelete = vfs_delete,
        .xAccess = vfs_access,
        .xFullPathname = vfs_full_name,
        .xRandomness = system->xRandomness,
        .xSleep = system->xSleep,
        .xCurrentTime = system->xCurrentTime,
    };
    const int make_default = 0;
    return sqlite3_vfs_register(&vfs->base, make_default);
}

void vfs_unregister(struct vfs *vfs)
{
    if (vfs->pages)
        (void)sqlite3_vfs_unregister(&vfs->base); /* it fails only if SQLite never started */
}

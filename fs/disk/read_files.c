/* read_files.c: keeps the files that were read most recently open, for all threads to share. */
#include "fs/base/bytes.h"
#include "fs/disk/disk_private.h"

void read_files_init(struct disk *disk)
{
    for (unsigned i = 0; i < READ_FILES; i++)
        disk->read_files.entries[i].handle = NO_HANDLE;
}

static void note_use(struct disk *disk, struct read_file *file)
{
    ASSERT(disk_is_locked(disk));
    disk->read_files.use_clock++;
    file->last_use = disk->read_files.use_clock;
}

static struct read_file *find_open_file(struct disk *disk, const char *name, enum read_mode mode)
{
    ASSERT(disk_is_locked(disk));
    for (unsigned i = 0; i < READ_FILES; i++) {
        struct read_file *file = &disk->read_files.entries[i];
        if (file->mode == mode && strcmp(file->name, name) == 0)
            return file;
    }
    return NULL;
}

struct read_file *read_files_borrow(struct disk *disk, const char *name, enum read_mode mode)
{
    mutex_lock(&disk->lock);
    struct read_file *file = find_open_file(disk, name, mode);
    if (file) {
        file->borrowers++;
        note_use(disk, file);
    }
    mutex_unlock(&disk->lock);
    return file;
}

/* Empties an entry that has neither a name nor a borrower, and returns its handle for the caller to
 * close without the lock. For any other entry it returns NO_HANDLE. */
static int take_handle_if_unwanted(struct disk *disk, struct read_file *file)
{
    ASSERT(disk_is_locked(disk));
    if (file->borrowers > 0 || file->name[0] != '\0')
        return NO_HANDLE;
    int handle = file->handle;
    *file = (struct read_file){.handle = NO_HANDLE};
    return handle;
}

void read_files_give_back(struct disk *disk, struct read_file *file)
{
    mutex_lock(&disk->lock);
    ASSERT(file->borrowers > 0);
    file->borrowers--;
    int handle = take_handle_if_unwanted(disk, file);
    mutex_unlock(&disk->lock);
    close_handle(disk, &handle);
}

uint64_t read_files_generation(const struct disk *disk)
{
    return disk->read_files.generation;
}

/* Returns NULL if every entry that the limit allows is borrowed. */
static struct read_file *least_recently_used(struct disk *disk)
{
    ASSERT(disk_is_locked(disk));
    uint64_t usable = min64(disk->context.open_file_limit, READ_FILES);
    struct read_file *oldest = NULL;
    for (unsigned i = 0; i < usable; i++) {
        struct read_file *file = &disk->read_files.entries[i];
        if (file->borrowers == 0 && (!oldest || file->last_use < oldest->last_use))
            oldest = file;
    }
    return oldest;
}

void read_files_keep(struct disk *disk, const char name[DISK_NAME_BYTES], enum read_mode mode,
                     int handle, uint64_t generation)
{
    int unwanted = handle;
    mutex_lock(&disk->lock);
    struct read_file *file = least_recently_used(disk);
    /* If a name has changed its meaning since the file was opened, it may have been this one. */
    if (file && generation == disk->read_files.generation) {
        unwanted = file->handle;
        *file = (struct read_file){.handle = handle, .mode = mode};
        memcpy(file->name, name, DISK_NAME_BYTES);
        note_use(disk, file);
    }
    mutex_unlock(&disk->lock);
    close_handle(disk, &unwanted);
}

/* Closes the file, or leaves that to its last borrower. It drops the lock meanwhile. */
static void retire(struct disk *disk, struct read_file *file)
{
    ASSERT(disk_is_locked(disk));
    file->name[0] = '\0';
    int handle = take_handle_if_unwanted(disk, file);
    mutex_unlock(&disk->lock);
    close_handle(disk, &handle);
    mutex_lock(&disk->lock);
}

void read_files_close(struct disk *disk, const char *name)
{
    mutex_lock(&disk->lock);
    disk->read_files.generation++;
    for (unsigned i = 0; i < READ_FILES; i++) {
        struct read_file *file = &disk->read_files.entries[i];
        if (file->handle != NO_HANDLE && strcmp(file->name, name) == 0)
            retire(disk, file);
    }
    mutex_unlock(&disk->lock);
}

void read_files_close_all(struct disk *disk)
{
    mutex_lock(&disk->lock);
    disk->read_files.generation++;
    for (unsigned i = 0; i < READ_FILES; i++) {
        struct read_file *file = &disk->read_files.entries[i];
        if (file->handle != NO_HANDLE)
            retire(disk, file);
    }
    mutex_unlock(&disk->lock);
}

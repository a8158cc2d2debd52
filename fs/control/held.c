/* held.c: remembers which directories this process has open as disks. */
#include "fs/control/held.h"

#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>

#include "fs/base/format.h"
#include "fs/base/lock.h"

enum {
    HELD_MAX = 4 * MAX_DISKS
};

struct directory {
    int handle;
    uid_t owner;
    char name[36]; /* its device and inode, in hexadecimal */
};

static struct mutex lock = MUTEX_INITIALIZER;
static struct directory held[HELD_MAX];
static size_t held_count;

static int open_and_note(void *context, const char *path, struct directory_info *info)
{
    int handle = host_posix.open_directory(context, path, info);
    if (handle < 0)
        return handle;

    struct directory directory = {.handle = handle};
    struct stat attributes;
    if (stat(info->path, &attributes) == 0)
        directory.owner = attributes.st_uid;
    snprintf(directory.name, sizeof directory.name, "%" PRIx64 ":%" PRIx64, info->device,
             info->inode);
    mutex_lock(&lock);
    if (held_count < HELD_MAX) {
        held[held_count] = directory;
        held_count++;
    }
    mutex_unlock(&lock);
    return handle;
}

static int forget_and_close(void *context, int handle)
{
    mutex_lock(&lock);
    for (size_t i = 0; i < held_count; i++) {
        if (held[i].handle == handle) {
            held_count--;
            held[i] = held[held_count];
        }
    }
    mutex_unlock(&lock);
    return host_posix.close(context, handle);
}

struct host held_host_until_clear(void)
{
    struct host host = host_posix;
    host.open_directory = open_and_note;
    return host;
}

struct host held_host(void)
{
    struct host host = held_host_until_clear();
    host.close = forget_and_close;
    return host;
}

void held_clear(void)
{
    mutex_lock(&lock);
    held_count = 0;
    mutex_unlock(&lock);
}

json_t *held_list(void)
{
    json_t *list = json_array();
    mutex_lock(&lock);
    for (size_t i = 0; i < held_count; i++)
        json_array_append_new(list, json_string(held[i].name));
    mutex_unlock(&lock);
    return list;
}

static const struct directory *find_directory(const char *name)
{
    ASSERT(mutex_is_held(&lock));
    for (size_t i = 0; i < held_count; i++)
        if (strcmp(name, held[i].name) == 0)
            return &held[i];
    return NULL;
}

bool held_shares(const json_t *list, uid_t *owner)
{
    const struct directory *shared = NULL;
    mutex_lock(&lock);
    for (size_t i = 0; i < json_array_size(list) && !shared; i++) {
        const char *name = json_string_value(json_array_get(list, i));
        if (name)
            shared = find_directory(name);
    }
    if (shared)
        *owner = shared->owner;
    mutex_unlock(&lock);
    return shared != NULL;
}

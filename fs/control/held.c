/* held.c: remembers which directories this process has open as disks. */
#include "fs/control/held.h"

#include <inttypes.h>
#include <pthread.h>
#include <string.h>
#include <sys/stat.h>

#include "fs/base/format.h"

enum {
    HELD_MAX = 4 * MAX_DISKS
};

struct directory {
    int handle;
    uid_t owner;
    char name[36]; /* device and inode */
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct directory held[HELD_MAX];
static size_t held_count;

static int open_and_note(void *context, const char *path, struct directory_info *info)
{
    struct directory directory = {.handle = host_posix.open_directory(context, path, info)};
    if (directory.handle < 0)
        return directory.handle;
    struct stat attributes;
    directory.owner = stat(info->path, &attributes) == 0 ? attributes.st_uid : 0;
    snprintf(directory.name, sizeof directory.name, "%" PRIx64 ":%" PRIx64, info->device,
             info->inode);
    pthread_mutex_lock(&lock);
    if (held_count < HELD_MAX)
        held[held_count++] = directory;
    pthread_mutex_unlock(&lock);
    return directory.handle;
}

static int forget_and_close(void *context, int handle)
{
    pthread_mutex_lock(&lock);
    for (size_t i = 0; i < held_count; i++)
        if (held[i].handle == handle)
            held[i] = held[--held_count];
    pthread_mutex_unlock(&lock);
    return host_posix.close(context, handle);
}

struct host held_host(void)
{
    struct host host = host_posix;
    host.open_directory = open_and_note;
    host.close = forget_and_close;
    return host;
}

void held_clear(void)
{
    pthread_mutex_lock(&lock);
    held_count = 0;
    pthread_mutex_unlock(&lock);
}

json_t *held_list(void)
{
    json_t *list = json_array();
    pthread_mutex_lock(&lock);
    for (size_t i = 0; i < held_count; i++)
        json_array_append_new(list, json_string(held[i].name));
    pthread_mutex_unlock(&lock);
    return list;
}

bool held_shares(const json_t *list, uid_t *owner)
{
    bool shared = false;
    pthread_mutex_lock(&lock);
    for (size_t entry = 0; entry < json_array_size(list) && !shared; entry++) {
        const char *name = json_string_value(json_array_get(list, entry));
        for (size_t i = 0; name && i < held_count && !shared; i++) {
            shared = strcmp(name, held[i].name) == 0;
            *owner = held[i].owner;
        }
    }
    pthread_mutex_unlock(&lock);
    return shared;
}

/* glitch.c: stands between the pool and the simulated drives. */
#include "tests/sim/cases/glitch.h"

#include <errno.h>
#include <fcntl.h>

#include "fs/pool/verify.h"
#include "tests/sim/cases/gate_fixture.h"

struct glitch glitch;
struct risk most_at_risk;

static int open_with_glitch(void *context, int directory, const char *name, int flags)
{
    bool is_aimed_at = world->machine->files[directory].bay == glitch.bay &&
                       strstr(name, glitch.name) && (flags & O_ACCMODE) == O_RDONLY;
    if (is_aimed_at && glitch.failures > 0) {
        glitch.failures--;
        return -EIO;
    }
    return original_host.open(context, directory, name, flags);
}

void set_glitch(struct glitch new_glitch)
{
    glitch = new_glitch;
    world->machine->host.open = open_with_glitch;
}

static void add_to_risk(void *context, const char *path, struct node *file)
{
    struct risk *risk = context;
    unsigned sectors = 0;
    for (size_t i = 0; i < file->sector_count && strstr(path, glitch.name); i++)
        sectors += file->sectors[i].dirty;
    risk->sectors += sectors;
    risk->files += sectors > 0;
}

static void note_risk(void *context)
{
    (void)context;
    struct risk risk = {0};
    drive_visit_files(&world->machine->bays[glitch.bay].drive, add_to_risk, &risk);
    most_at_risk.sectors = (unsigned)max64(most_at_risk.sectors, risk.sectors);
    most_at_risk.files = (unsigned)max64(most_at_risk.files, risk.files);
}

void watch_risk(struct glitch new_glitch)
{
    set_glitch(new_glitch);
    most_at_risk = (struct risk){0};
    world->machine->before_change = note_risk;
}

void open_pair(void)
{
    make_pool(2, 1);
    world_open(world, POOL_WRITE);
    world_sync(world);
}

struct risk risk_of_repairing(const char *name, unsigned failures)
{
    watch_risk((struct glitch){.bay = 1, .name = name, .failures = failures});
    struct sector_counts counts = {0};
    mutex_lock(&world->pool->locks.pool);
    int result = pool_verify_headers(world->pool, 1, VERIFY_AND_REPAIR, &counts);
    if (result == 0)
        result = pool_verify_pages(world->pool, 0, VERIFY_AND_REPAIR, &counts);
    mutex_unlock(&world->pool->locks.pool);
    world->machine->before_change = NULL;
    assert_int_equal(result, 0);
    return most_at_risk;
}

static ssize_t read_with_glitch(void *context, int handle, void *bytes, size_t length,
                                uint64_t offset, bool only_cached)
{
    const struct open_file *file = &world->machine->files[handle];
    if (file->bay == glitch.bay && strstr(file->path, glitch.name))
        return -EIO;
    return original_host.read(context, handle, bytes, length, offset, only_cached);
}

void fail_all_reads(unsigned bay, const char *name)
{
    glitch = (struct glitch){.bay = bay, .name = name};
    world->machine->host.read = read_with_glitch;
}

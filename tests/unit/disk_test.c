/* disk_test.c: a drive that takes a second to fail each sector. */
#include <errno.h>

#include "fs/disk/disk.h"
#include "tests/unit/unit.h"

enum {
    SECTORS = 64,
    SECOND_MS = 1000
};

static int64_t clock_ms;

static int64_t read_clock(void *context)
{
    (void)context;
    return clock_ms;
}

static ssize_t fail_slowly(void *context, int file, void *bytes, size_t length, uint64_t offset,
                           bool cached_only)
{
    (void)context, (void)file, (void)bytes, (void)length, (void)offset, (void)cached_only;
    clock_ms += SECOND_MS;
    return -EIO;
}

/* Any file will do, as no read reaches it. Returns how long the read took. */
static int64_t read_dying_drive(unsigned flags)
{
    struct host host = host_posix;
    host.threads = false;
    host.monotonic_ms = read_clock;
    host.read = fail_slowly;
    struct disk_context context = {&host, buffer_cache_new(), 30 * SECOND_MS, 2};
    struct disk_call call = {DISK_READ, flags, "passwd", .length = SECTORS * SECTOR_BYTES};
    struct disk_reply reply;
    struct disk *disk = NULL;

    assert_int_equal(disk_new(&context, "/etc", &disk), 0);
    assert_int_equal(disk_run(disk, &(struct disk_call){.operation = DISK_OPEN}, NULL), 0);
    clock_ms = 0;
    assert_int_equal(disk_run(disk, &call, &reply), 0);
    assert_int_equal(reply.unreadable_sectors, SECTORS);
    buffer_release(reply.buffer);
    disk_release(disk);
    buffer_cache_release(context.buffers);
    return clock_ms;
}

TEST(read_that_parity_can_serve_gives_up_soon)
{
    assert_in_range(read_dying_drive(DISK_IMPATIENT), SECOND_MS, 5 * SECOND_MS);
}

TEST(last_resort_tries_every_sector)
{
    assert_int_equal(read_dying_drive(0), (1 + SECTORS) * SECOND_MS);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(read_that_parity_can_serve_gives_up_soon),
        cmocka_unit_test(last_resort_tries_every_sector),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

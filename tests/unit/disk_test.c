/* disk_test.c: one disk over a drive that fails slowly, or fills up, and the buffers it uses. */
#include <errno.h>
#include <fcntl.h>
#include <string.h>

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

struct rig {
    struct host host;
    struct disk_context context;
    struct disk *disk;
};

/* Any directory will do, as no read or write reaches it. */
static void rig_open(struct rig *rig)
{
    rig->host.threads = false;
    rig->context = (struct disk_context){&rig->host, buffer_cache_new(),
                                         disk_deadlines_for(30 * SECOND_MS), .open_file_limit = 2};
    assert_int_equal(disk_new(&rig->context, "/etc", &rig->disk), 0);
    assert_int_equal(disk_run(rig->disk, &(struct disk_call){.operation = DISK_OPEN}, NULL), 0);
}

static void rig_close(struct rig *rig)
{
    disk_release(rig->disk);
    buffer_cache_release(rig->context.buffers);
}

/* Returns how long the read took. */
static int64_t read_dying_drive(unsigned flags)
{
    struct rig rig = {.host = host_posix};
    rig.host.monotonic_ms = read_clock;
    rig.host.read = fail_slowly;
    struct disk_call call = {DISK_READ, flags, "passwd", .length = SECTORS * SECTOR_BYTES};
    struct disk_reply reply;

    rig_open(&rig);
    clock_ms = 0;
    assert_int_equal(disk_run(rig.disk, &call, &reply), 0);
    assert_int_equal(reply.unreadable_sectors, SECTORS);
    buffer_release(reply.buffer);
    rig_close(&rig);
    return clock_ms;
}

TEST(read_that_parity_can_serve_gives_up_soon)
{
    assert_in_range(read_dying_drive(0), SECOND_MS, 5 * SECOND_MS);
}

TEST(last_resort_tries_every_sector)
{
    assert_int_equal(read_dying_drive(DISK_INSIST), (1 + SECTORS) * SECOND_MS);
}

static ssize_t fail_second_sector(void *context, int file, void *bytes, size_t length,
                                  uint64_t offset, bool cached_only)
{
    (void)context, (void)file, (void)cached_only;
    if (offset <= SECTOR_BYTES && offset + length > SECTOR_BYTES)
        return -EIO;
    memset(bytes, 'r', length);
    return (ssize_t)length;
}

TEST(read_keeps_to_its_part_of_a_shared_buffer)
{
    static const char expected[] = {'x', 'r', 0, 'r', 'x'};
    struct rig rig = {.host = host_posix};
    rig.host.read = fail_second_sector;
    rig_open(&rig);
    struct buffer *buffer = buffer_get(rig.context.buffers, sizeof expected * SECTOR_BYTES);
    memset(buffer->bytes, 'x', buffer->size);

    struct disk_call call = {DISK_READ,        0,
                             "passwd",         .length = 3 * SECTOR_BYTES,
                             .buffer = buffer, .buffer_offset = SECTOR_BYTES};
    assert_int_equal(disk_run(rig.disk, &call, NULL), 0);
    for (size_t i = 0; i < sizeof expected * SECTOR_BYTES; i++)
        assert_int_equal(buffer->bytes[i], expected[i / SECTOR_BYTES]);
    buffer_release(buffer);
    rig_close(&rig);
}

static uint64_t free_bytes, measurements;

static int open_nothing(void *context, int directory, const char *name, int flags)
{
    (void)directory, (void)name, (void)flags;
    return host_posix.open(context, AT_FDCWD, "/dev/null", O_RDONLY);
}

static ssize_t take_room(void *context, int file, const void *bytes, size_t length, uint64_t offset)
{
    (void)context, (void)file, (void)bytes, (void)offset;
    free_bytes -= length;
    return (ssize_t)length;
}

static int tell_room(void *context, int directory, struct space_info *info)
{
    (void)context, (void)directory;
    *info = (struct space_info){GIB, free_bytes};
    measurements++;
    return 0;
}

TEST(free_space_is_nearly_exact_and_exact_when_short)
{
    static const uint8_t sector[SECTOR_BYTES];
    struct rig rig = {.host = host_posix};
    rig.host.open = open_nothing;
    rig.host.write = take_room;
    rig.host.space = tell_room;
    free_bytes = GIB;
    rig_open(&rig);
    for (uint64_t row = 0; free_bytes; row++) {
        assert_int_equal(
            disk_finish(disk_start_write(rig.disk, "data/shard", DISK_CREATE, row, sector, 1),
                        NULL),
            0);
        uint64_t allowance = free_bytes < 8 * MIB ? 0 : 64 * KIB;
        assert_in_range(disk_health(rig.disk).space.free_bytes, free_bytes, free_bytes + allowance);
    }
    assert_in_range(measurements, 1, GIB / SECTOR_BYTES / 4);
    rig_close(&rig);
}

TEST(buffer_is_aligned_and_little_larger_than_asked)
{
    struct buffer_cache *cache = buffer_cache_new();
    for (size_t size = SECTOR_BYTES; size < 40 * MIB; size += size / 8 + 1) {
        struct buffer *buffer = buffer_get(cache, size);
        assert_non_null(buffer);
        assert_int_equal((uintptr_t)buffer->bytes % SECTOR_BYTES, 0);
        assert_in_range(buffer->size, size, size + (size < 2 * MIB ? size : 2 * MIB));
        buffer->bytes[buffer->size - 1] = 1;
        buffer_release(buffer);
    }
    buffer_cache_release(cache);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(read_that_parity_can_serve_gives_up_soon),
        cmocka_unit_test(last_resort_tries_every_sector),
        cmocka_unit_test(read_keeps_to_its_part_of_a_shared_buffer),
        cmocka_unit_test(free_space_is_nearly_exact_and_exact_when_short),
        cmocka_unit_test(buffer_is_aligned_and_little_larger_than_asked),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* disk_test.c: one disk over a drive that fails slowly, or fills up, and the buffers it uses. */
#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <string.h>

#include "fs/disk/backing.h"
#include "fs/disk/bad_sectors.h"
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

/* A disk on a host whose calls each test replaces. */
struct rig {
    struct host host;
    struct disk_context context;
    struct disk *disk;
};

static int open_as_a_drive(void *context, const char *path, struct directory_info *info)
{
    int handle = host_posix.open_directory(context, path, info);
    info->in_memory = false;
    return handle;
}

/* Any directory will do, as no read or write reaches it. */
static void rig_open(struct rig *rig)
{
    rig->host.threads = false;
    rig->host.open_directory = open_as_a_drive;
    rig->context = (struct disk_context){&rig->host, buffer_cache_new(),
                                         disk_deadlines_for(30 * SECOND_MS), .open_file_limit = 2};
    assert_int_equal(disk_new(&rig->context, "/etc", &rig->disk), 0);
    assert_int_equal(disk_perform(rig->disk, &(struct disk_call){.operation = DISK_OPEN}, NULL), 0);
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
    assert_int_equal(disk_perform(rig.disk, &call, &reply), 0);
    assert_int_equal(reply.unreadable_sectors, SECTORS);
    buffer_release(reply.buffer);
    rig_close(&rig);
    return clock_ms;
}

/* It fails one large read, two sectors in a row, and then one for each doubling of the burst. */
TEST(read_that_parity_can_serve_gives_up_soon)
{
    assert_in_range(read_dying_drive(0), SECOND_MS, 5 * SECOND_MS);
}

TEST(last_resort_tries_every_sector_twice)
{
    assert_int_equal(read_dying_drive(DISK_INSIST), (1 + 2 * SECTORS) * SECOND_MS);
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
    assert_int_equal(disk_perform(rig.disk, &call, NULL), 0);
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

static uint64_t unsent_bytes, most_unsent_bytes;
static int write_back_error;

static ssize_t write_to_cache(void *context, int file, const void *bytes, size_t length,
                              uint64_t offset)
{
    (void)context, (void)file, (void)bytes, (void)offset;
    unsent_bytes += length;
    if (unsent_bytes > most_unsent_bytes)
        most_unsent_bytes = unsent_bytes;
    return (ssize_t)length;
}

static int send_to_drive(void *context, int file, uint64_t offset, size_t length, bool wait)
{
    (void)context, (void)file, (void)offset;
    if (!wait)
        return 0;
    unsent_bytes -= length;
    return write_back_error;
}

static int flush_nothing(void *context, int file)
{
    (void)context, (void)file;
    assert_int_equal(unsent_bytes, 0);
    return 0;
}

/* Returns the result of the flush. */
static int write_and_flush(struct rig *rig, unsigned mib)
{
    static const uint8_t bytes[MIB];
    const size_t sectors = MIB / SECTOR_BYTES;
    rig->host.open = open_nothing;
    rig->host.write = write_to_cache;
    rig->host.write_back = send_to_drive;
    rig->host.flush = flush_nothing;
    rig_open(rig);
    for (unsigned i = 0; i < mib; i++)
        assert_int_equal(
            disk_finish(disk_start_write(rig->disk, "shard", 0, i * sectors, bytes, sectors), NULL),
            0);
    return disk_perform(rig->disk, &(struct disk_call){.operation = DISK_FLUSH}, NULL);
}

TEST(flush_never_has_much_to_send)
{
    struct rig rig = {.host = host_posix};
    assert_int_equal(write_and_flush(&rig, 100), 0);
    assert_in_range(most_unsent_bytes, MIB, 5 * MIB);
    rig_close(&rig);
}

/* The kernel reports a lost write only once, so the flush would not see it. Even ENOSPC means lost
 * data here, though from a plain write it would be harmless. */
TEST(error_in_sending_fails_the_disk_as_a_flush_would)
{
    struct rig rig = {.host = host_posix};
    write_back_error = -ENOSPC;
    assert_int_equal(write_and_flush(&rig, 1), -ENOSPC);
    assert_int_equal(disk_health(rig.disk).write_error, -ENOSPC);
    rig_close(&rig);
}

TEST(bad_sectors_are_remembered_until_written)
{
    static struct bad_sectors table;
    bad_sectors_add(&table, &(struct bad_range){{"shard", 10, 30}, .state = SECTORS_SUSPECT});
    bad_sectors_forget(&table, "other", 0, 100);
    bad_sectors_forget(&table, "shard", 15, 20);
    static const struct {
        uint64_t end;
        enum sector_state state;
    } expected[] = {{10, SECTORS_UNKNOWN},
                    {15, SECTORS_SUSPECT},
                    {20, SECTORS_UNKNOWN},
                    {30, SECTORS_SUSPECT},
                    {99, SECTORS_UNKNOWN}};
    uint64_t next = 0;
    for (size_t i = 0; i < sizeof expected / sizeof *expected; i++) {
        struct bad_range range = bad_sectors_at(&table, "shard", next, 99);
        assert_int_equal(range.state, expected[i].state);
        assert_int_equal(range.sectors.end, expected[i].end);
        next = range.sectors.end;
    }
}

TEST(oldest_bad_sectors_are_forgotten_first)
{
    static struct bad_sectors table;
    for (uint64_t i = 0; i <= BAD_RANGES; i++)
        bad_sectors_add(&table,
                        &(struct bad_range){{"shard", 2 * i, 2 * i + 1}, .state = SECTORS_BAD});
    assert_int_equal(table.count, BAD_RANGES);
    assert_int_equal(bad_sectors_at(&table, "shard", 0, 1).state, SECTORS_UNKNOWN);
    assert_int_equal(bad_sectors_at(&table, "shard", 2, 3).state, SECTORS_BAD);
}

TEST(filesystem_with_large_blocks_is_a_hazard)
{
    struct directory_info info = {.mount_point = "/nowhere"};
    backing_describe(&(struct statfs){.f_type = XFS_SUPER_MAGIC, .f_bsize = SECTOR_BYTES}, &info);
    assert_null(info.hazard);
    backing_describe(&(struct statfs){.f_type = XFS_SUPER_MAGIC, .f_bsize = 16 * KIB}, &info);
    assert_non_null(info.hazard);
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
        cmocka_unit_test(last_resort_tries_every_sector_twice),
        cmocka_unit_test(read_keeps_to_its_part_of_a_shared_buffer),
        cmocka_unit_test(free_space_is_nearly_exact_and_exact_when_short),
        cmocka_unit_test(flush_never_has_much_to_send),
        cmocka_unit_test(error_in_sending_fails_the_disk_as_a_flush_would),
        cmocka_unit_test(bad_sectors_are_remembered_until_written),
        cmocka_unit_test(oldest_bad_sectors_are_forgotten_first),
        cmocka_unit_test(filesystem_with_large_blocks_is_a_hazard),
        cmocka_unit_test(buffer_is_aligned_and_little_larger_than_asked),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

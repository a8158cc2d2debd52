/* contents.c: tests the ways to read and write a file inside a mount: mappings, appends, direct
 * and synchronous calls, locks, holes and copies. */
#include <sys/file.h>
#include <sys/mman.h>

#include "tests/posix/cases.h"

enum {
    WRITERS = 4,
    RECORDS = 500,
    RECORD_BYTES = 1001,
    PAGE = 4096
};

/* This is MIB with the type of a file offset. */
static const off_t mib = MIB;

static char *map(int file, size_t length)
{
    char *bytes = mmap(NULL, length, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    assert_ptr_not_equal(bytes, MAP_FAILED);
    return bytes;
}

static void shared_mapping_agrees_with_read_and_write(void **state)
{
    (void)state;
    int file = open_file("mapped", O_RDWR | O_CREAT);
    OK(ftruncate(file, mib + 100));
    char *bytes = map(file, MIB + 100);
    memset(bytes, 'm', 5000);
    assert_filled(file, 0, 5000, 'm');
    fill(file, 5000, 5000, 'w');
    assert_int_equal(bytes[9999], 'w');
    OK(close(file));
    /* These bytes get to the daemon after the file was closed. The part of the page that lies past
     * the end of the file must not be stored. */
    memset(bytes + MIB, 'z', PAGE);
    OK(munmap(bytes, MIB + 100));
    remount();
    file = open_file("mapped", O_RDWR);
    assert_int_equal(status_of("mapped").st_size, mib + 100);
    OK(ftruncate(file, mib + PAGE));
    assert_filled(file, 0, 5000, 'm');
    assert_filled(file, 5000, 5000, 'w');
    assert_filled(file, 10000, MIB - 10000, 0);
    assert_filled(file, mib, 100, 'z');
    assert_filled(file, mib + 100, PAGE - 100, 0);
}

static void msync_survives_a_crash(void **state)
{
    (void)state;
    int file = open_file("mapped", O_RDWR | O_CREAT);
    OK(ftruncate(file, PAGE));
    char *bytes = map(file, PAGE);
    memset(bytes, 'm', PAGE);
    OK(msync(bytes, PAGE, MS_SYNC));
    crash();
    OK(munmap(bytes, PAGE));
    assert_filled(open_file("mapped", O_RDONLY), 0, PAGE, 'm');
}

static void synchronous_writes_survive_a_crash(void **state)
{
    (void)state;
    const int flags[] = {O_SYNC, O_DSYNC, O_SYNC | O_DIRECT};
    for (size_t i = 0; i < sizeof flags / sizeof *flags; i++) {
        fill(open_file("synced", O_WRONLY | O_CREAT | flags[i]), 0, PAGE, (char)('a' + i));
        crash();
        assert_filled(open_file("synced", O_RDONLY), 0, PAGE, (char)('a' + i));
    }
}

static bool append_records(int writer)
{
    char record[RECORD_BYTES];
    memset(record, 'a' + writer, sizeof record);
    int file = open("log", O_WRONLY | O_APPEND);
    for (int i = 0; i < RECORDS; i++)
        if (write(file, record, sizeof record) != sizeof record)
            return false;
    return close(file) == 0;
}

static void appends_of_several_writers_stay_whole(void **state)
{
    (void)state;
    make_file("log", "");
    in_processes(WRITERS, append_records);
    remount();
    assert_int_equal(status_of("log").st_size, WRITERS * RECORDS * RECORD_BYTES);
    int file = open_file("log", O_RDONLY);
    int counts[WRITERS] = {0};
    for (off_t i = 0; i < WRITERS * RECORDS; i++) {
        char letter = 0;
        OK(pread(file, &letter, 1, i * RECORD_BYTES));
        assert_in_range(letter, 'a', 'a' + WRITERS - 1);
        assert_filled(file, i * RECORD_BYTES, RECORD_BYTES, letter);
        counts[letter - 'a']++;
    }
    for (int i = 0; i < WRITERS; i++)
        assert_int_equal(counts[i], RECORDS);
}

static void direct_and_buffered_calls_see_each_other(void **state)
{
    (void)state;
    int buffered = open_file("file", O_RDWR | O_CREAT);
    int direct = open_file("file", O_RDWR | O_DIRECT);
    fill(buffered, 0, 3 * MIB, 'b');
    assert_filled(direct, 0, 3 * MIB, 'b');
    fill(direct, PAGE, 2 * MIB, 'd');
    assert_filled(buffered, 0, PAGE, 'b');
    assert_filled(buffered, PAGE, 2 * MIB, 'd');
    assert_filled(buffered, PAGE + 2 * mib, MIB - PAGE, 'b');
}

static void locks_keep_others_out_until_released(void **state)
{
    (void)state;
    int first = open_file("file", O_RDWR | O_CREAT);
    int second = open_file("file", O_RDWR);
    OK(flock(first, LOCK_EX));
    REFUSED(flock(second, LOCK_SH | LOCK_NB), EWOULDBLOCK);
    struct flock held = {.l_type = F_WRLCK, .l_len = 10};
    struct flock beside = {.l_type = F_WRLCK, .l_start = 10, .l_len = 10};
    OK(fcntl(first, F_SETLK, &held));
    REFUSED(fcntl(second, F_OFD_SETLK, &held), EAGAIN);
    OK(fcntl(second, F_OFD_SETLK, &beside));
    OK(close(first));
    OK(flock(second, LOCK_EX | LOCK_NB));
    OK(fcntl(second, F_OFD_SETLK, &held));
}

/* Asserts that the file "sparse" has data only from 1 to 3 MiB and from 5 to 6 MiB. */
static void assert_two_data_ranges(int file)
{
    assert_int_equal(OK(lseek(file, 0, SEEK_HOLE)), 0);
    assert_int_equal(OK(lseek(file, 0, SEEK_DATA)), mib);
    assert_int_equal(OK(lseek(file, mib + 5, SEEK_DATA)), mib + 5);
    assert_int_equal(OK(lseek(file, mib, SEEK_HOLE)), 3 * mib);
    assert_int_equal(OK(lseek(file, 3 * mib, SEEK_DATA)), 5 * mib);
    REFUSED(lseek(file, 6 * mib, SEEK_DATA), ENXIO);
    REFUSED(lseek(file, 8 * mib, SEEK_HOLE), ENXIO);
    assert_int_equal(status_of("sparse").st_blocks * 512, 3 * mib);
}

static void seeking_and_block_counts_show_the_holes(void **state)
{
    (void)state;
    int file = open_file("sparse", O_RDWR | O_CREAT);
    fill(file, mib, 2 * MIB, 'a');
    fill(file, 5 * mib, MIB, 'b');
    fill(file, mib + PAGE, MIB, 'c');
    OK(ftruncate(file, 8 * mib));
    assert_two_data_ranges(file);
    OK(close(file));
    remount();
    assert_two_data_ranges(open_file("sparse", O_RDONLY));
}

/* cp and tar trust SEEK_DATA, so they would not copy bytes that it reports as a hole. */
static void seeking_finds_data_that_is_only_in_a_mapping(void **state)
{
    (void)state;
    /* Both are opened first, since any close would write the page out. */
    int file = open_file("mapped", O_RDWR | O_CREAT);
    int reader = open_file("mapped", O_RDONLY);
    OK(ftruncate(file, 2 * mib));
    char *bytes = map(file, 2 * MIB);
    bytes[MIB] = 'm';
    off_t data = lseek(reader, 0, SEEK_DATA);
    OK(munmap(bytes, 2 * MIB));
    assert_in_range(OK(data), 0, mib);
}

/* Writes a byte through a mapping, and asserts that lseek reports that byte as data. */
static void assert_mapped_byte_is_data(int file, off_t offset)
{
    char *bytes = map(file, (size_t)offset + 1);
    bytes[offset] = 'm';
    off_t data = lseek(file, offset, SEEK_DATA);
    off_t hole = lseek(file, offset, SEEK_HOLE);
    OK(munmap(bytes, (size_t)offset + 1));
    assert_int_equal(data, offset);
    assert_true(hole > offset);
}

static void seeking_finds_mapped_data_in_a_hole_that_was_cached_earlier(void **state)
{
    (void)state;
    OK(ftruncate(open_file("file", O_WRONLY | O_CREAT), 2 * mib));
    assert_filled(open_file("file", O_RDONLY), 0, 2 * MIB, 0);
    assert_mapped_byte_is_data(open_file("file", O_RDWR), mib);
}

static void seeking_finds_mapped_data_in_a_page_that_was_punched_in_halves(void **state)
{
    (void)state;
    int file = open_file("file", O_RDWR | O_CREAT);
    fill(file, 0, 2 * MIB, 'a');
    OK(fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, mib, 100));
    OK(fallocate(file, FALLOC_FL_ZERO_RANGE, mib + 100, PAGE - 100));
    assert_mapped_byte_is_data(file, mib);
}

static void direct_descriptor_shows_holes_after_reads_and_data_after_mapped_writes(void **state)
{
    (void)state;
    int file = open_file("file", O_RDWR | O_CREAT | O_DIRECT);
    OK(ftruncate(file, 2 * mib));
    assert_filled(file, 0, 2 * MIB, 0);
    REFUSED(lseek(file, 0, SEEK_DATA), ENXIO);
    assert_mapped_byte_is_data(file, mib);
}

static void fallocate_extends_punches_and_zeroes(void **state)
{
    (void)state;
    int file = open_file("file", O_RDWR | O_CREAT);
    fill(file, 0, 4 * MIB, 'a');
    OK(fallocate(file, FALLOC_FL_KEEP_SIZE, 0, 9 * mib));
    assert_int_equal(status_of("file").st_size, 4 * mib);
    OK(fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 100, 2 * mib));
    assert_in_range(status_of("file").st_blocks * 512, 2 * mib, 2 * mib + 2 * PAGE);
    OK(fallocate(file, FALLOC_FL_ZERO_RANGE, 4 * mib - 7, mib));
    assert_int_equal(status_of("file").st_size, 5 * mib - 7);
    OK(fallocate(file, 0, 0, 6 * mib));
    REFUSED(fallocate(file, FALLOC_FL_COLLAPSE_RANGE, 0, mib), EOPNOTSUPP);
    REFUSED(fallocate(file, 0, 0, (off_t)(2 * free_bytes())), ENOSPC);
    OK(close(file));
    remount();
    file = open_file("file", O_RDONLY);
    assert_int_equal(status_of("file").st_size, 6 * mib);
    assert_filled(file, 0, 100, 'a');
    assert_filled(file, 100, 2 * MIB, 0);
    assert_filled(file, 2 * mib + 100, 2 * MIB - 107, 'a');
    assert_filled(file, 4 * mib - 7, 2 * MIB + 7, 0);
}

static void truncated_bytes_never_come_back(void **state)
{
    (void)state;
    int file = open_file("file", O_RDWR | O_CREAT);
    fill(file, 0, 10000, 'a');
    OK(ftruncate(file, 5));
    OK(ftruncate(file, 10000));
    OK(close(file));
    make_file("emptied", "a long first version");
    make_file("emptied", "short");
    remount();
    file = open_file("file", O_RDONLY);
    assert_filled(file, 0, 5, 'a');
    assert_filled(file, 5, 9995, 0);
    assert_holds("emptied", "short");
}

static void copied_range_is_independent_of_its_source(void **state)
{
    (void)state;
    int source = open_file("source", O_RDWR | O_CREAT);
    int copy = open_file("copy", O_RDWR | O_CREAT);
    fill(source, 0, MIB, 'a');
    fill(source, 2 * mib, MIB, 'b');
    fill(copy, 0, 2 * MIB, 'c');
    off_t from = 3, to = 10;
    while (OK(copy_file_range(source, &from, copy, &to, 9 * MIB, 0)) > 0)
        continue;
    fill(source, 0, 3 * MIB, 'x');
    OK(close(source));
    OK(close(copy));
    OK(unlink("source"));
    remount();
    copy = open_file("copy", O_RDONLY);
    assert_int_equal(status_of("copy").st_size, 3 * mib + 7);
    assert_filled(copy, 0, 10, 'c');
    assert_filled(copy, 10, MIB - 3, 'a');
    assert_filled(copy, mib + 7, MIB, 0);
    assert_filled(copy, 2 * mib + 7, MIB, 'b');
}

int main(void)
{
    const struct CMUnitTest cases[] = {
        CASE(shared_mapping_agrees_with_read_and_write),
        CASE(msync_survives_a_crash),
        CASE(synchronous_writes_survive_a_crash),
        CASE(appends_of_several_writers_stay_whole),
        CASE(direct_and_buffered_calls_see_each_other),
        CASE(locks_keep_others_out_until_released),
        CASE(seeking_and_block_counts_show_the_holes),
        CASE(seeking_finds_data_that_is_only_in_a_mapping),
        CASE(seeking_finds_mapped_data_in_a_hole_that_was_cached_earlier),
        CASE(seeking_finds_mapped_data_in_a_page_that_was_punched_in_halves),
        CASE(direct_descriptor_shows_holes_after_reads_and_data_after_mapped_writes),
        CASE(fallocate_extends_punches_and_zeroes),
        CASE(truncated_bytes_never_come_back),
        CASE(copied_range_is_independent_of_its_source),
    };
    return cmocka_run_group_tests(cases, NULL, NULL);
}

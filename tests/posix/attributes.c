/* attributes.c: tests timestamps and extended attributes inside a mount. */
#include <sys/mman.h>
#include <sys/xattr.h>

#include "tests/posix/cases.h"

static void set_times(const char *path, struct timespec accessed, struct timespec modified)
{
    OK(utimensat(AT_FDCWD, path, (struct timespec[]){accessed, modified}, AT_SYMLINK_NOFOLLOW));
}

static bool same_time(struct timespec a, struct timespec b)
{
    return a.tv_sec == b.tv_sec && a.tv_nsec == b.tv_nsec;
}

static void times_before_1970_and_after_2262_keep_their_nanoseconds(void **state)
{
    (void)state;
    const struct timespec year_1000 = {-30610224000, 1}, year_9999 = {253402300799, 999999999};
    const struct timespec just_before = {-1, 500}, omitted = {0, UTIME_OMIT};
    make_file("file", "text");
    OK(symlink("file", "link"));
    set_times("file", year_1000, year_9999);
    set_times("link", year_9999, year_1000);
    set_times("link", omitted, just_before);
    remount();
    assert_holds("file", "text");
    assert_true(same_time(status_of("file").st_atim, year_1000));
    assert_true(same_time(status_of("file").st_mtim, year_9999));
    assert_true(same_time(status_of("link").st_atim, year_9999));
    assert_true(same_time(status_of("link").st_mtim, just_before));
}

enum {
    CTIME = 1,
    MTIME = 2,
    BOTH = CTIME | MTIME
};

/* Sets the file's times far back, and returns its status. It also waits for a tick of the coarsest
 * kernel clock, so that the next change gets a new ctime. */
static struct stat backdate(const char *path)
{
    const struct timespec long_ago = {1000, 0};
    set_times(path, long_ago, long_ago);
    OK(usleep(11000));
    return status_of(path);
}

/* Returns a mask of CTIME and MTIME, for the times that differ from those in `before`. */
static int times_moved(struct stat before, const char *path)
{
    struct stat after = status_of(path);
    int moved = 0;
    if (!same_time(before.st_ctim, after.st_ctim))
        moved |= CTIME;
    if (!same_time(before.st_mtim, after.st_mtim))
        moved |= MTIME;
    return moved;
}

/* Asserts that `call` succeeds, and changes exactly these times of `path`. */
#define ASSERT_MOVES(times, path, call)                                                            \
    do {                                                                                           \
        struct stat before = backdate(path);                                                       \
        OK(call);                                                                                  \
        assert_int_equal(times_moved(before, path), times);                                        \
    } while (0)

static void each_change_to_a_file_moves_the_right_times(void **state)
{
    (void)state;
    char byte = 0;
    make_file("source", "text");
    int file = open_file("file", O_RDWR | O_CREAT);
    int source = open_file("source", O_RDONLY);
    ASSERT_MOVES(BOTH, "file", write(file, "text", 4));
    ASSERT_MOVES(0, "file", pread(file, &byte, 1, 0));
    ASSERT_MOVES(0, "file", fsync(file));
    ASSERT_MOVES(BOTH, "file", truncate("file", 2));
    ASSERT_MOVES(BOTH, "file", fallocate(file, 0, 0, 100));
    ASSERT_MOVES(BOTH, "file", fallocate(file, FALLOC_FL_ZERO_RANGE, 0, 1));
    ASSERT_MOVES(BOTH, "file", copy_file_range(source, NULL, file, NULL, 2, 0));
    ASSERT_MOVES(BOTH, "file", open_file("file", O_WRONLY | O_TRUNC));
    ASSERT_MOVES(BOTH, "file", open_file("file", O_WRONLY | O_TRUNC));
    ASSERT_MOVES(CTIME, "file", chmod("file", 0600));
    ASSERT_MOVES(CTIME, "file", chown("file", ALICE, STAFF));
    ASSERT_MOVES(CTIME, "file", setxattr("file", "user.note", "x", 1, 0));
    ASSERT_MOVES(CTIME, "file", removexattr("file", "user.note"));
    ASSERT_MOVES(CTIME, "file", link("file", "second"));
    ASSERT_MOVES(CTIME, "file", rename("second", "third"));
    ASSERT_MOVES(CTIME, "file", unlink("third"));
}

static void each_change_of_names_moves_the_directorys_times(void **state)
{
    (void)state;
    ASSERT_MOVES(BOTH, ".", mkdir("folder", 0755));
    ASSERT_MOVES(BOTH, ".", open_file("file", O_WRONLY | O_CREAT));
    ASSERT_MOVES(0, ".", chmod("file", 0600));
    ASSERT_MOVES(BOTH, ".", link("file", "second"));
    ASSERT_MOVES(BOTH, ".", rename("file", "folder/file"));
    ASSERT_MOVES(BOTH, ".", rename("folder/file", "file"));
    ASSERT_MOVES(BOTH, ".", unlink("file"));
    ASSERT_MOVES(BOTH, ".", rmdir("folder"));
}

/* Otherwise a backup program that compares mtimes would skip the file. */
static void writing_through_a_mapping_moves_mtime(void **state)
{
    (void)state;
    make_file("file", "text");
    char *bytes = mmap(NULL, 4, PROT_WRITE, MAP_SHARED, open_file("file", O_RDWR), 0);
    assert_ptr_not_equal(bytes, MAP_FAILED);
    struct stat before = backdate("file");
    bytes[0] = 'n';
    OK(msync(bytes, 4, MS_SYNC));
    OK(munmap(bytes, 4));
    assert_int_equal(times_moved(before, "file"), BOTH);
}

static void attributes_of_every_namespace_hold_any_bytes(void **state)
{
    (void)state;
    const char *names[] = {"user.\xff'\n", "trusted.note", "security.note"};
    const char value[] = {0, '\xff', 0, 'a'};
    char found[64];
    make_file("file", "");
    OK(symlink("file", "link"));
    for (size_t i = 0; i < 3; i++)
        OK(setxattr("file", names[i], value, i + 2, 0));
    OK(setxattr("file", "user.empty", "", 0, 0));
    OK(lsetxattr("link", "trusted.own", value, 1, 0));
    REFUSED(setxattr("file", "unknown.note", value, 1, 0), EOPNOTSUPP);
    remount();
    size_t list_bytes = sizeof "user.empty";
    for (size_t i = 0; i < 3; i++) {
        assert_int_equal(OK(getxattr("file", names[i], found, sizeof found)), i + 2);
        assert_memory_equal(found, value, i + 2);
        list_bytes += strlen(names[i]) + 1;
    }
    assert_int_equal(OK(getxattr("file", "user.empty", found, sizeof found)), 0);
    assert_int_equal(OK(listxattr("file", found, sizeof found)), list_bytes);
    assert_int_equal(OK(lgetxattr("link", "trusted.own", NULL, 0)), 1);
}

static void attribute_calls_give_their_usual_errors(void **state)
{
    (void)state;
    char small[3];
    make_file("file", "");
    REFUSED(getxattr("file", "user.note", NULL, 0), ENODATA);
    REFUSED(removexattr("file", "user.note"), ENODATA);
    REFUSED(setxattr("file", "user.note", "text", 4, XATTR_REPLACE), ENODATA);
    OK(setxattr("file", "user.note", "text", 4, XATTR_CREATE));
    REFUSED(setxattr("file", "user.note", "more", 4, XATTR_CREATE), EEXIST);
    REFUSED(getxattr("file", "user.note", small, sizeof small), ERANGE);
    REFUSED(listxattr("file", small, sizeof small), ERANGE);
}

int main(void)
{
    const struct CMUnitTest cases[] = {
        CASE(times_before_1970_and_after_2262_keep_their_nanoseconds),
        CASE(each_change_to_a_file_moves_the_right_times),
        CASE(each_change_of_names_moves_the_directorys_times),
        CASE(writing_through_a_mapping_moves_mtime),
        CASE(attributes_of_every_namespace_hold_any_bytes),
        CASE(attribute_calls_give_their_usual_errors),
    };
    return cmocka_run_group_tests(cases, NULL, NULL);
}

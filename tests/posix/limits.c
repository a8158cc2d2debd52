/* limits.c: tests that each limit in docs/posix.md can be met exactly, and that going past it
 * gives the documented errno. */
#include <sys/xattr.h>

#include "tests/posix/cases.h"

/* Returns a string of that length, which lasts until the next call. */
static const char *text_of(size_t length)
{
    static char text[64 * KIB + 2];
    memset(text, 'n', length);
    text[length] = 0;
    return text;
}

static void name_may_have_up_to_255_bytes(void **state)
{
    (void)state;
    assert_int_equal(OK(pathconf(".", _PC_NAME_MAX)), 255);
    make_file("short", "");
    const char *name = text_of(256);
    REFUSED(access(name, F_OK), ENAMETOOLONG);
    REFUSED(open(name, O_WRONLY | O_CREAT, 0644), ENAMETOOLONG);
    REFUSED(mkdir(name, 0755), ENAMETOOLONG);
    REFUSED(symlink("short", name), ENAMETOOLONG);
    REFUSED(link("short", name), ENAMETOOLONG);
    REFUSED(rename("short", name), ENAMETOOLONG);
    make_file(text_of(255), "longest");
    remount();
    assert_holds(text_of(255), "longest");
}

static void link_target_may_have_up_to_4095_bytes(void **state)
{
    (void)state;
    char target[4097];
    REFUSED(symlink(text_of(4096), "link"), ENAMETOOLONG);
    OK(symlink(text_of(4095), "link"));
    remount();
    assert_int_equal(status_of("link").st_size, 4095);
    assert_int_equal(OK(readlink("link", target, sizeof target)), 4095);
    assert_memory_equal(target, text_of(4095), 4095);
}

static void file_may_have_up_to_65000_names(void **state)
{
    (void)state;
    make_file("file", "");
    for (int i = 1; i < 65000; i++) {
        char name[16];
        snprintf(name, sizeof name, "%05d", i);
        OK(link("file", name));
    }
    REFUSED(link("file", "one-more"), EMLINK);
    assert_int_equal(status_of("file").st_nlink, 65000);
}

static void file_may_have_up_to_4_exbibytes(void **state)
{
    (void)state;
    const off_t limit = (off_t)1 << 62;
    int file = open_file("file", O_RDWR | O_CREAT);
    write_at(file, "e", limit - 1);
    REFUSED(pwrite(file, "x", 1, limit), EFBIG);
    REFUSED(ftruncate(file, limit + 1), EFBIG);
    REFUSED(fallocate(file, 0, limit, 1), EFBIG);
    REFUSED(copy_file_range(file, &(off_t){0}, file, &(off_t){limit}, 1, 0), EFBIG);
    OK(close(file));
    remount();
    file = open_file("file", O_RDWR);
    assert_int_equal(status_of("file").st_size, limit);
    assert_filled(file, limit - 10000, 9999, 0);
    assert_filled(file, limit - 1, 1, 'e');
    OK(ftruncate(file, 0));
    assert_int_equal(status_of("file").st_blocks, 0);
}

/* Sets the attribute "user.NUMBER", whose number is padded with zeros to make a name of
 * `name_bytes`. */
static int set_numbered_attribute(int number, int name_bytes, size_t value_bytes)
{
    char name[300];
    snprintf(name, sizeof name, "user.%0*d", name_bytes - 5, number);
    return setxattr("file", name, text_of(value_bytes), value_bytes, 0);
}

static void attribute_values_may_have_64_kib_each_and_1_mib_together(void **state)
{
    (void)state;
    static char value[64 * KIB];
    make_file("file", "");
    REFUSED(set_numbered_attribute(0, 7, 64 * KIB + 1), E2BIG);
    for (int i = 0; i < 16; i++)
        OK(set_numbered_attribute(i, 7, 64 * KIB));
    REFUSED(set_numbered_attribute(16, 7, 1), ENOSPC);
    OK(set_numbered_attribute(15, 7, 64 * KIB));
    remount();
    assert_int_equal(OK(getxattr("file", "user.15", value, sizeof value)), sizeof value);
    assert_memory_equal(value, text_of(sizeof value), sizeof value);
}

static void attribute_names_may_have_255_bytes_each_and_64_kib_together(void **state)
{
    (void)state;
    static char names[64 * KIB];
    make_file("file", "");
    REFUSED(set_numbered_attribute(0, 256, 0), ERANGE);
    for (int i = 0; i < 256; i++)
        OK(set_numbered_attribute(i, 255, 0));
    REFUSED(set_numbered_attribute(0, 6, 0), ENOSPC);
    assert_int_equal(OK(listxattr("file", names, sizeof names)), sizeof names);
}

int main(void)
{
    const struct CMUnitTest cases[] = {
        CASE(name_may_have_up_to_255_bytes),
        CASE(link_target_may_have_up_to_4095_bytes),
        CASE(file_may_have_up_to_65000_names),
        CASE(file_may_have_up_to_4_exbibytes),
        CASE(attribute_values_may_have_64_kib_each_and_1_mib_together),
        CASE(attribute_names_may_have_255_bytes_each_and_64_kib_together),
    };
    return cmocka_run_group_tests(cases, NULL, NULL);
}

/* cases.c: the fixtures and assertions of the cmocka programs that run inside a mount. */
#include "tests/posix/cases.h"

#include <grp.h>
#include <sys/statvfs.h>
#include <sys/wait.h>

enum {
    /* The descriptors below this one belong to bats and to driver.c. */
    FIRST_CASE_DESCRIPTOR = 7
};

int case_setup(void **state)
{
    (void)state;
    char name[] = "case-XXXXXX";
    umask(0);
    if (setgroups(0, NULL) < 0)
        return -1;
    if (!mkdtemp(name))
        return -1;
    if (chmod(name, 0777) < 0)
        return -1;
    return chdir(name);
}

int case_teardown(void **state)
{
    (void)state;
    /* A file that this case left open would keep the next case from remounting. */
    closefrom(FIRST_CASE_DESCRIPTOR);
    if (seteuid(0) < 0)
        return -1;
    if (setegid(0) < 0)
        return -1;
    return chdir("..");
}

int64_t case_check(int64_t result, int error, const char *call, const char *file, int line)
{
    int got = result < 0 ? errno : 0;
    if (got != error) {
        print_error("%s: got %s, wanted %s\n", call, strerror(got), strerror(error));
        _fail(file, line);
    }
    return result;
}

void become(uid_t user)
{
    OK(seteuid(0));
    OK(setegid(user));
    OK(seteuid(user));
}

int open_file(const char *path, int flags)
{
    int file = (int)OK(open(path, flags, 0644));
    int moved = (int)OK(fcntl(file, F_DUPFD, FIRST_CASE_DESCRIPTOR));
    OK(close(file));
    return moved;
}

void write_at(int file, const char *text, off_t offset)
{
    assert_int_equal(OK(pwrite(file, text, strlen(text), offset)), strlen(text));
}

void make_file(const char *path, const char *text)
{
    int file = open_file(path, O_WRONLY | O_CREAT | O_TRUNC);
    write_at(file, text, 0);
    OK(close(file));
}

void assert_holds(const char *path, const char *text)
{
    char found[256] = "";
    int file = open_file(path, O_RDONLY);
    assert_int_equal(OK(read(file, found, sizeof found - 1)), strlen(text));
    assert_string_equal(found, text);
    OK(close(file));
}

/* The buffer is aligned so that it also works with O_DIRECT. */
static _Alignas(SECTOR_BYTES) char buffer[MIB];

void assert_filled(int file, off_t offset, size_t length, char value)
{
    for (size_t done = 0; done < length; done += MIB) {
        size_t step = length - done < MIB ? length - done : MIB;
        assert_int_equal(OK(pread(file, buffer, step, offset + (off_t)done)), step);
        for (size_t i = 0; i < step; i++)
            if (buffer[i] != value)
                fail_msg("byte %zu after %jd is %d, not %d", done + i, (intmax_t)offset, buffer[i],
                         value);
    }
}

void fill(int file, off_t offset, size_t length, char value)
{
    for (size_t done = 0; done < length; done += MIB) {
        size_t step = length - done < MIB ? length - done : MIB;
        memset(buffer, value, step);
        assert_int_equal(OK(pwrite(file, buffer, step, offset + (off_t)done)), step);
    }
}

struct stat status_of(const char *path)
{
    struct statx fresh;
    struct stat status;
    /* The forced statx refreshes the kernel's cache, from which lstat then answers. */
    OK(statx(AT_FDCWD, path, AT_SYMLINK_NOFOLLOW | AT_STATX_FORCE_SYNC, STATX_BASIC_STATS, &fresh));
    OK(lstat(path, &status));
    return status;
}

uint64_t free_bytes(void)
{
    struct statvfs space;
    OK(statvfs(".", &space));
    return space.f_bavail * space.f_frsize;
}

void in_processes(int count, bool (*work)(int index))
{
    for (int i = 0; i < count; i++) {
        pid_t child = (pid_t)OK(fork());
        if (child == 0)
            _exit(work(i) ? EXIT_SUCCESS : EXIT_FAILURE);
    }
    for (int i = 0; i < count; i++) {
        int status = 0;
        OK(wait(&status));
        assert_int_equal(status, 0);
    }
}

/* names.c: tests renaming, linking, listing and file handles inside a mount. */
#include <dirent.h>
#include <sys/socket.h>
#include <sys/sysmacros.h>
#include <sys/un.h>

#include "tests/posix/cases.h"

static int rename_with(const char *from, const char *to, unsigned flags)
{
    return renameat2(AT_FDCWD, from, AT_FDCWD, to, flags);
}

static void rename_noreplace_keeps_the_target(void **state)
{
    (void)state;
    make_file("a", "first");
    make_file("b", "second");
    REFUSED(rename_with("a", "b", RENAME_NOREPLACE), EEXIST);
    OK(rename_with("a", "c", RENAME_NOREPLACE));
    REFUSED(rename_with("b", "c", RENAME_WHITEOUT), EINVAL);
    remount();
    REFUSED(access("a", F_OK), ENOENT);
    assert_holds("b", "second");
    assert_holds("c", "first");
}

static void rename_exchange_swaps_a_file_and_a_directory(void **state)
{
    (void)state;
    OK(mkdir("left", 0755));
    OK(mkdir("right", 0755));
    OK(mkdir("left/thing", 0755));
    make_file("left/thing/inner", "inner");
    make_file("right/thing", "plain");
    OK(rename_with("left/thing", "right/thing", RENAME_EXCHANGE));
    remount();
    assert_holds("left/thing", "plain");
    assert_holds("right/thing/inner", "inner");
    assert_int_equal(status_of("left").st_nlink, 2);
    assert_int_equal(status_of("right").st_nlink, 3);

    DIR *listing = opendir("right/thing");
    assert_non_null(listing);
    ino_t parent = 0;
    for (struct dirent *entry = readdir(listing); entry; entry = readdir(listing))
        if (strcmp(entry->d_name, "..") == 0)
            parent = entry->d_ino;
    OK(closedir(listing));
    assert_int_equal(parent, status_of("right").st_ino);
}

static void link_counts_follow_the_names(void **state)
{
    (void)state;
    make_file("a", "shared");
    OK(link("a", "b"));
    OK(link("a", "c"));
    OK(rename("a", "b"));
    assert_int_equal(status_of("a").st_nlink, 3);
    make_file("other", "other");
    OK(rename("other", "c"));
    OK(mkdir("one", 0755));
    OK(mkdir("two", 0755));
    assert_int_equal(status_of(".").st_nlink, 4);
    OK(rename("one", "two"));
    remount();
    assert_int_equal(status_of("a").st_nlink, 2);
    assert_int_equal(status_of("a").st_ino, status_of("b").st_ino);
    assert_int_equal(status_of(".").st_nlink, 3);
}

static void unlinked_file_lives_while_it_is_open(void **state)
{
    (void)state;
    int file = open_file("gone", O_RDWR | O_CREAT);
    fill(file, 0, 100000, 'a');
    OK(unlink("gone"));
    fill(file, 100000, 100000, 'b');
    OK(fchmod(file, 0600));
    OK(fsync(file));
    assert_int_equal(posix_fadvise(file, 0, 0, POSIX_FADV_DONTNEED), 0);
    assert_filled(file, 0, 100000, 'a');
    assert_filled(file, 100000, 100000, 'b');
    struct stat status;
    OK(fstat(file, &status));
    assert_int_equal(status.st_nlink, 0);
}

static void special_files_keep_their_type_and_device(void **state)
{
    (void)state;
    OK(mknod("character", S_IFCHR | 0600, makedev(4095, 1048575)));
    OK(mknod("block", S_IFBLK | 0600, makedev(259, 300)));
    OK(mkfifo("fifo", 0600));
    int listener = (int)OK(socket(AF_UNIX, SOCK_STREAM, 0));
    int caller = (int)OK(socket(AF_UNIX, SOCK_STREAM, 0));
    struct sockaddr_un address = {AF_UNIX, "socket"};
    OK(bind(listener, (struct sockaddr *)&address, sizeof address));
    OK(listen(listener, 1));
    OK(connect(caller, (struct sockaddr *)&address, sizeof address));
    OK(close(caller));
    OK(close(listener));
    remount();
    assert_int_equal(status_of("character").st_mode, S_IFCHR | 0600);
    assert_int_equal(status_of("character").st_rdev, makedev(4095, 1048575));
    assert_int_equal(status_of("block").st_mode, S_IFBLK | 0600);
    assert_int_equal(status_of("block").st_rdev, makedev(259, 300));
    assert_true(S_ISSOCK(status_of("socket").st_mode));
    int fifo = open_file("fifo", O_RDWR);
    char byte = 0;
    OK(write(fifo, "x", 1));
    OK(read(fifo, &byte, 1));
    assert_int_equal(byte, 'x');
}

enum {
    LISTED = 3000
};

/* Returns the prefix followed by the number. Two buffers alternate, so that one call can take two
 * such names. */
static const char *numbered(const char *prefix, int number)
{
    static char names[2][64];
    static int current;
    current = 1 - current;
    char *name = names[current];
    snprintf(name, sizeof names[0], "%s%d", prefix, number);
    return name;
}

static void listing_neither_skips_nor_repeats_while_names_change(void **state)
{
    (void)state;
    for (int i = 0; i < LISTED; i++) {
        OK(mknod(numbered("stays", i), S_IFREG, 0));
        OK(mknod(numbered("goes", i), S_IFREG, 0));
    }
    int seen[LISTED] = {0}, changes = 0;
    DIR *listing = opendir(".");
    assert_non_null(listing);
    for (struct dirent *entry = readdir(listing); entry; entry = readdir(listing)) {
        if (strncmp(entry->d_name, "stays", 5) != 0)
            continue;
        seen[strtol(entry->d_name + 5, NULL, 10)]++;
        /* The stride of 7 removes names both before and after the listing's position. */
        const char *victim = numbered("goes", changes * 7 % LISTED);
        changes++;
        if (changes % 2)
            OK(unlink(victim));
        else
            OK(rename(victim, numbered("moved", changes)));
    }
    OK(closedir(listing));
    for (int i = 0; i < LISTED; i++)
        assert_int_equal(seen[i], 1);
}

/* An NFS client keeps its position in a listing for as long as it likes. */
static void position_in_a_listing_outlives_a_remount(void **state)
{
    (void)state;
    for (int i = 0; i < 200; i++)
        OK(mknod(numbered("name", i), S_IFREG, 0));
    DIR *listing = opendir(".");
    assert_non_null(listing);
    for (int i = 0; i < 100; i++) {
        const struct dirent *entry = readdir(listing);
        assert_non_null(entry);
        if (entry->d_type == DT_REG)
            OK(unlink(entry->d_name));
    }
    long position = telldir(listing);
    const struct dirent *next = readdir(listing);
    assert_non_null(next);
    ino_t expected = next->d_ino;
    OK(closedir(listing));
    remount();
    listing = opendir(".");
    assert_non_null(listing);
    seekdir(listing, position);
    next = readdir(listing);
    assert_non_null(next);
    assert_int_equal(next->d_ino, expected);
    OK(closedir(listing));
}

union handle {
    struct file_handle head;
    char room[sizeof(struct file_handle) + MAX_HANDLE_SZ];
};

static union handle handle_of(const char *path)
{
    union handle handle = {.head.handle_bytes = MAX_HANDLE_SZ};
    int mount_id = 0;
    OK(name_to_handle_at(AT_FDCWD, path, &handle.head, &mount_id, 0));
    return handle;
}

static void file_handles_outlive_a_remount_and_go_stale_with_the_file(void **state)
{
    (void)state;
    OK(mkdir("outer", 0755));
    OK(mkdir("outer/inner", 0755));
    make_file("outer/inner/kept", "kkkk");
    make_file("doomed", "");
    union handle kept = handle_of("outer/inner/kept");
    union handle inner = handle_of("outer/inner");
    union handle doomed = handle_of("doomed");
    OK(unlink("doomed"));
    remount();
    make_file("doomed", "");
    assert_filled((int)OK(open_by_handle_at(AT_FDCWD, &kept.head, O_RDONLY)), 0, 4, 'k');
    REFUSED(open_by_handle_at(AT_FDCWD, &doomed.head, O_RDONLY), ESTALE);
    /* The kernel finds the way back to the top through "..". */
    int directory = (int)OK(open_by_handle_at(AT_FDCWD, &inner.head, O_RDONLY));
    OK(faccessat(directory, "../../outer/inner/kept", F_OK, 0));
}

static void handle_of_a_file_lost_in_a_crash_never_names_another(void **state)
{
    (void)state;
    int here = open_file(".", O_RDONLY);
    OK(fsync(here));
    OK(close(here));
    make_file("unsynced", "");
    union handle handle = handle_of("unsynced");
    crash();
    /* The file survives if a commit happened to run just before the crash. */
    if (access("unsynced", F_OK) == 0)
        OK(unlink("unsynced"));
    for (int i = 0; i < 10; i++)
        make_file(numbered("newcomer", i), "");
    REFUSED(open_by_handle_at(AT_FDCWD, &handle.head, O_RDONLY), ESTALE);
}

int main(void)
{
    const struct CMUnitTest cases[] = {
        CASE(rename_noreplace_keeps_the_target),
        CASE(rename_exchange_swaps_a_file_and_a_directory),
        CASE(link_counts_follow_the_names),
        CASE(unlinked_file_lives_while_it_is_open),
        CASE(special_files_keep_their_type_and_device),
        CASE(listing_neither_skips_nor_repeats_while_names_change),
        CASE(position_in_a_listing_outlives_a_remount),
        CASE(file_handles_outlive_a_remount_and_go_stale_with_the_file),
        CASE(handle_of_a_file_lost_in_a_crash_never_names_another),
    };
    return cmocka_run_group_tests(cases, NULL, NULL);
}

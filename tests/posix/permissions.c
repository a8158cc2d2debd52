/* permissions.c: tests owners, modes and ACLs inside a mount, as several users see them. */
#include <sys/xattr.h>

#include "tests/posix/acl.h"
#include "tests/posix/cases.h"

static mode_t mode_of(const char *path)
{
    return status_of(path).st_mode & 07777;
}

static void set_acl(const char *path, const char *which, struct acl acl)
{
    OK(setxattr(path, which, &acl, sizeof acl, 0));
}

static void assert_acl(const char *path, const char *which, struct acl wanted)
{
    struct acl found;
    assert_int_equal(OK(getxattr(path, which, &found, sizeof found)), sizeof found);
    assert_memory_equal(&found, &wanted, sizeof found);
}

static void new_files_belong_to_the_caller_and_keep_others_out(void **state)
{
    (void)state;
    become(ALICE);
    umask(077);
    make_file("private", "secret");
    OK(mkdir("folder", 0777));
    OK(symlink("private", "link"));
    become(0);
    remount();
    const char *names[] = {"private", "folder", "link"};
    for (size_t i = 0; i < 3; i++) {
        assert_int_equal(status_of(names[i]).st_uid, ALICE);
        assert_int_equal(status_of(names[i]).st_gid, ALICE);
    }
    assert_int_equal(mode_of("private"), 0600);
    assert_int_equal(mode_of("link"), 0777);
    become(BOB);
    REFUSED(open("private", O_RDONLY), EACCES);
    REFUSED(truncate("private", 0), EACCES);
    REFUSED(mkdir("folder/inner", 0777), EACCES);
    REFUSED(chmod("private", 0666), EPERM);
    OK(rename("private", "renamed"));
    OK(unlink("renamed"));
}

static void sticky_directory_protects_each_owners_names(void **state)
{
    (void)state;
    OK(chmod(".", 01777));
    become(ALICE);
    make_file("hers", "");
    become(BOB);
    make_file("his", "");
    REFUSED(unlink("hers"), EPERM);
    REFUSED(rename("hers", "taken"), EPERM);
    REFUSED(rename("his", "hers"), EPERM);
    OK(unlink("his"));
}

static void setgid_directory_hands_down_its_group(void **state)
{
    (void)state;
    OK(chown(".", 0, STAFF));
    OK(chmod(".", 02777));
    become(ALICE);
    OK(mkdir("folder", 0755));
    make_file("folder/file", "");
    OK(mknod("program", S_IFREG | 02755, 0));
    assert_int_equal(status_of("folder").st_gid, STAFF);
    assert_int_equal(mode_of("folder"), 02755);
    assert_int_equal(status_of("folder/file").st_gid, STAFF);
    assert_int_equal(mode_of("folder/file"), 0644);
    assert_int_equal(mode_of("program"), 0755);
}

static void make_setuid(const char *path)
{
    make_file(path, "program");
    OK(chmod(path, 06777));
}

static void changes_by_others_clear_setuid_and_setgid(void **state)
{
    (void)state;
    const char *names[] = {"written", "direct", "truncated", "emptied",
                           "punched", "copied", "given"};
    const size_t count = sizeof names / sizeof *names;
    for (size_t i = 0; i < count; i++)
        make_setuid(names[i]);
    make_setuid("by-root");
    write_at(open_file("by-root", O_WRONLY), "x", 0);
    OK(chown("given", ALICE, ALICE));
    become(BOB);
    write_at(open_file("written", O_WRONLY), "x", 0);
    fill(open_file("direct", O_WRONLY | O_DIRECT), 0, SECTOR_BYTES, 'x');
    OK(truncate("truncated", 1));
    open_file("emptied", O_WRONLY | O_TRUNC);
    OK(fallocate(open_file("punched", O_WRONLY), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, 1));
    OK(copy_file_range(open_file("by-root", O_RDONLY), NULL, open_file("copied", O_WRONLY), NULL, 1,
                       0));
    for (size_t i = 0; i < count; i++)
        if (mode_of(names[i]) != 0777)
            fail_msg("%s has mode %o", names[i], mode_of(names[i]));
    assert_int_equal(mode_of("by-root"), 06777);
}

/* The kernel leaves this case to a FUSE daemon. */
static void changes_from_outside_the_group_clear_setgid_without_execute(void **state)
{
    (void)state;
    const char *names[] = {"written", "truncated", "given", "also-setuid", "touched", "by-member"};
    for (size_t i = 0; i < sizeof names / sizeof *names; i++) {
        make_file(names[i], "text");
        OK(chown(names[i], BOB, ALICE));
        OK(chmod(names[i], 02666));
    }
    OK(chmod("also-setuid", 06666));
    become(STAFF);
    /* A chown that changes nothing, by a user who does not own the file, must leave the mode alone.
     * ext4 refuses the call, but under FUSE it succeeds. */
    assert_true(chown("by-member", (uid_t)-1, (gid_t)-1) == 0 || errno == EPERM);
    become(BOB);
    OK(truncate("also-setuid", 1));
    write_at(open_file("written", O_WRONLY), "x", 0);
    OK(ftruncate(open_file("truncated", O_WRONLY), 1));
    OK(chown("given", BOB, BOB));
    OK(utimensat(AT_FDCWD, "touched", NULL, 0));
    become(ALICE);
    OK(truncate("by-member", 1));
    for (size_t i = 0; i < sizeof names / sizeof *names; i++)
        assert_int_equal(mode_of(names[i]), i < 4 ? 0666 : 02666);
}

static void writing_drops_file_capabilities(void **state)
{
    (void)state;
    const uint32_t capability[5] = {htole32(0x02000000), htole32(1)};
    make_file("program", "text");
    OK(setxattr("program", "security.capability", capability, sizeof capability, 0));
    remount();
    assert_int_equal(OK(getxattr("program", "security.capability", NULL, 0)), sizeof capability);
    write_at(open_file("program", O_WRONLY), "x", 0);
    REFUSED(getxattr("program", "security.capability", NULL, 0), ENODATA);
}

static void acl_and_mode_stay_in_step(void **state)
{
    (void)state;
    make_file("file", "text");
    set_acl("file", ACCESS_ACL, acl_with_user(0660, ALICE, 6));
    remount();
    assert_int_equal(mode_of("file"), 0660);
    become(BOB);
    REFUSED(open("file", O_RDONLY), EACCES);
    become(ALICE);
    OK(close(open_file("file", O_RDWR)));
    become(0);
    OK(chmod("file", 0740));
    assert_acl("file", ACCESS_ACL, acl_with_user(0740, ALICE, 6));
    become(ALICE);
    REFUSED(open("file", O_RDWR), EACCES);
    assert_holds("file", "text");
    become(0);
    OK(removexattr("file", ACCESS_ACL));
    become(ALICE);
    REFUSED(open("file", O_RDONLY), EACCES);
}

static void default_acl_is_inherited_in_place_of_the_umask(void **state)
{
    (void)state;
    const struct acl inherited = acl_with_user(0770, ALICE, 7);
    set_acl(".", DEFAULT_ACL, inherited);
    umask(077);
    OK(mkdir("folder", 0777));
    OK(mknod("folder/file", S_IFREG | 0666, 0));
    OK(symlink("file", "link"));
    remount();
    assert_acl("folder", DEFAULT_ACL, inherited);
    assert_acl("folder", ACCESS_ACL, inherited);
    assert_acl("folder/file", ACCESS_ACL, acl_with_user(0660, ALICE, 7));
    assert_int_equal(mode_of("folder/file"), 0660);
    assert_int_equal(OK(llistxattr("link", NULL, 0)), 0);
    become(ALICE);
    make_file("folder/file", "hers to write");
}

static void acl_set_from_outside_the_group_clears_setgid(void **state)
{
    (void)state;
    make_file("outside", "");
    make_file("inside", "");
    OK(chown("outside", ALICE, STAFF));
    OK(chown("inside", ALICE, ALICE));
    OK(chmod("outside", 02755));
    OK(chmod("inside", 02755));
    become(ALICE);
    set_acl("outside", ACCESS_ACL, acl_with_user(0755, BOB, 5));
    set_acl("inside", ACCESS_ACL, acl_with_user(0755, BOB, 5));
    assert_int_equal(mode_of("outside"), 0755);
    assert_int_equal(mode_of("inside"), 02755);
}

static void trusted_attributes_are_hidden_from_users(void **state)
{
    (void)state;
    make_file("file", "");
    OK(setxattr("file", "trusted.note", "x", 1, 0));
    assert_int_equal(OK(listxattr("file", NULL, 0)), sizeof "trusted.note");
    become(ALICE);
    assert_int_equal(OK(listxattr("file", NULL, 0)), 0);
    REFUSED(getxattr("file", "trusted.note", NULL, 0), ENODATA);
    REFUSED(setxattr("file", "user.note", "x", 1, 0), EACCES);
}

int main(void)
{
    const struct CMUnitTest cases[] = {
        CASE(new_files_belong_to_the_caller_and_keep_others_out),
        CASE(sticky_directory_protects_each_owners_names),
        CASE(setgid_directory_hands_down_its_group),
        CASE(changes_by_others_clear_setuid_and_setgid),
        CASE(changes_from_outside_the_group_clear_setgid_without_execute),
        CASE(writing_drops_file_capabilities),
        CASE(acl_and_mode_stay_in_step),
        CASE(default_acl_is_inherited_in_place_of_the_umask),
        CASE(acl_set_from_outside_the_group_clears_setgid),
        CASE(trusted_attributes_are_hidden_from_users),
    };
    return cmocka_run_group_tests(cases, NULL, NULL);
}

/* utab.h: keeps a pool's entry in libmount's table of user-space options, /run/mount/utab.
 *
 * The superuser's `umount /dir` takes the filesystem's type from statfs, which says only "fuse",
 * unless the directory has an entry there. With one it finds "fuse.sdfs", and runs
 * umount.fuse.sdfs.
 *
 * Both calls do nothing for any other user, and give up after a second if the table is
 * locked. `point` is absolute, with no symlink. */
#pragma once

/* Replaces what an earlier pool left there. Returns 0 or a negative errno value. */
int utab_add(const char *point);

/* Removes a pool's entries, unless one is still mounted there. An entry that stays does no harm,
 * so a failure is not reported. */
void utab_prune(const char *point);

/* upgrade.h: how this program meets a pool of an older format, or one with features that it does
 * not know. Raising one disk's labels is in label.h. */
#pragma once
#include "fs/members/members.h"

/* Returns -EPROTONOSUPPORT if the root, which the disk at `path` holds, needs a newer program to
 * read it. Nothing else may be done with such a root than to compare its version. */
int upgrade_check_readable(const struct root *root, const char *path, struct problem *problem);
/* Returns -EROFS if the root has a feature that only a newer program may write. */
int upgrade_check_writable(const struct root *root, struct problem *problem);

/* Tells the user if the pool is about to leave an older format. Needs both locks. */
void upgrade_announce(struct members *members);
/* Raises the labels of a present member, apart from its `bad_labels`. Unless this succeeds, the
 * disk may not be sent a root. Needs both locks. Waits. */
int upgrade_labels(struct members *members, unsigned slot, enum disk_wait wait);

/* held.h: remembers which directories this process has open as disks.
 *
 * A copy of a pool has the id of its original, so a tool knows its daemon by the directories that
 * they have in common. They are noted as they are opened, since a disk may hang later.
 *
 * A lock of this module guards the list. It may be taken with the pool lock held, and no other is
 * taken while it is held. */
#pragma once
#include <jansson.h>

#include "fs/disk/host.h"

/* Returns host_posix, except that it notes directories while they are open. */
struct host held_host(void);

/* The same, except that a directory stays noted after it is closed, until held_clear. */
struct host held_host_until_clear(void);

/* Forgets every directory. */
void held_clear(void);

/* Returns a new array that names each directory. */
json_t *held_list(void);

/* Tells whether a directory of another process's list is noted here too. If so, it sets `*owner` to
 * the user who owns that directory. */
bool held_shares(const json_t *list, uid_t *owner);

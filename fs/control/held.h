/* held.h: remembers which directories this process has open as disks.
 *
 * A copy of a pool has the id of its original, so a tool knows its daemon by the directories that
 * they have in common. They are noted as they are opened, since a disk may hang later. */
#pragma once
#include <jansson.h>

#include "fs/disk/host.h"

/* The real machine, except that it notes directories while they are open. */
struct host held_host(void);

/* Forgets them all. With a host whose `close` is the real one, nothing else does. */
void held_clear(void);

/* Returns a new array that names each directory. */
json_t *held_list(void);

/* Whether a directory of another process's list is noted here too. If so, says who owns it. */
bool held_shares(const json_t *list, uid_t *owner);

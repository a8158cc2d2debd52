/* last_resort.h: the listed directories that are not in use as members, but may hold data.
 *
 * They are the former members, and the disks whose labels are lost or late. They are never counted
 * or written. But every sector and page proves itself, so they are read when no member can give
 * one. Without that, a few bad sectors in its labels would hide all the data of a disk. */
#pragma once
#include "fs/members/candidate.h"

/* Tells whether a directory that has not shown a label is worth keeping. It takes no lock, and may
 * wait for the disk. */
bool last_resort_may_hold_data(const struct candidate *candidate);

/* ---- The rest need the pool lock, and do not wait ---- */

/* Tells whether it has a label of this pool that names no member. */
bool is_former_member(const struct members *members, const struct candidate *candidate);
/* Holds the candidate's disk. No other may be kept for its path. */
void last_resort_keep(struct members *members, const struct candidate *candidate);
/* Returns the one for that path, with its disk held. That is NULL if there is none. */
struct last_resort last_resort_hold(const struct members *members, const char *path);
/* Gives up the one for that path, and returns its disk for the caller to release, or NULL. */
struct disk *last_resort_take(struct members *members, const char *path);
/* Holds all their disks, for use without the lock, and returns how many there are. */
size_t last_resort_hold_all(const struct members *members, struct disk *out[MAX_PATHS]);

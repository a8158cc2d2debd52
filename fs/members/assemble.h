/* assemble.h: turns a list of directories into members, going by their labels and never by their
 * paths. Each function takes `members` fresh from members_new, and describes any error in
 * `problem`. None drops the pool lock, as no other thread uses the pool yet. */
#pragma once
#include "fs/members/candidate.h"

/* Finds the pool in `paths`, takes its newest root, and makes its members present. It locks the
 * directories, for itself alone if `exclusive`, and writes nothing but absent lock files. A late
 * disk is given several timeouts, or until the limit if the others cannot do without it. Needs the
 * pool lock. These are its main errors:
 *
 *   -ENOENT           no directory has a label
 *   -EINVAL           the directories overlap, or are not distinct disks of one pool
 *   -EPROTONOSUPPORT  the format, or a feature that it uses, is newer than this program
 *   -EBUSY            another process has the pool open
 *   -EBADMSG          no disk has a readable root
 *   -ENOTUNIQ         two halves of the pool were written apart */
int assemble_pool(struct members *members, const char *const *paths, size_t path_count,
                  bool exclusive, struct problem *problem);
/* Only reads the labels, and sets `members->root.pool_id`. Needs no lock. */
int assemble_identify(struct members *members, const char *const *paths, size_t path_count,
                      struct problem *problem);
/* Puts empty directories in the first slots, for a new pool. It writes nothing, and leaves the root
 * for the caller to fill in. Needs the pool lock. */
int assemble_blank(struct members *members, const char *const *paths, size_t path_count,
                   struct problem *problem);

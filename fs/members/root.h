/* root.h: the sector that makes a commit real, and how roots from different disks relate. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

#include "fs/base/format.h"

enum {
    ROOT_TOP_ENTRIES = 240,
    ROOT_PLACES = 2,
    NODE_ENTRIES = 512,
    NO_SLOT = 255
};
#define MAX_PAGES ((uint64_t)ROOT_TOP_ENTRIES * NODE_ENTRIES * NODE_ENTRIES)

/* Orders roots. An epoch is one writable opening: a count in its upper half, chance in the lower.
 */
struct version {
    uint64_t epoch, generation;
};

struct root_member {
    uint64_t id;             /* 0 in a free slot */
    struct version last;     /* of the newest root, in this line of descent, that was sent to it */
    uint8_t complete_copies; /* of the pages */
    uint8_t successor;       /* the slot of the disk that is replacing it, or NO_SLOT */
    bool leaving, joining;
    bool suspect; /* it has lost something that it had flushed, so its shards may be gone too */
};

struct page_tree {
    uint64_t page_count;
    uint64_t top[ROOT_TOP_ENTRIES];
};

struct root {
    uint8_t pool_id[POOL_ID_BYTES];
    struct version version;
    uint32_t claim; /* the highest epoch count that an opening has begun with */
    struct pool_shape shape;
    struct root_member members[MAX_DISKS];
    struct page_tree tree;
};

void root_encode(const struct root *root, uint8_t sector[SECTOR_BYTES]);
/* Returns 0 or -EBADMSG. */
int root_decode(const uint8_t sector[SECTOR_BYTES], struct root *out);

/* Negative, zero or positive as `a` is older than, the same as or newer than `b`. */
int version_compare(struct version a, struct version b);
int root_compare(const struct root *a, const struct root *b);
/* Tells whether `winner` holds all that was ever acknowledged under the older `loser`. */
bool root_supersedes(const struct root *winner, const struct root *loser);

/* The slot of a disk, or NO_SLOT. */
unsigned root_find(const struct root *root, uint64_t id);
uint64_t root_members(const struct root *root);
uint64_t root_leaving(const struct root *root);
uint64_t root_suspects(const struct root *root);
/* Doubts a member whose own newest root, of that generation or 0, is older than it must have had.
 */
void root_suspect_if_rolled_back(struct root *root, unsigned slot, uint64_t generation);
/* The members that this root was sent to. */
uint64_t root_recipients(const struct root *root);
/* How many copies of each page and root every disk must hold. */
unsigned root_copies(const struct root *root);

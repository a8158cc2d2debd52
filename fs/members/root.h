/* root.h: the sector that makes a commit real, and how roots from different disks relate.
 *
 * A root lists the members and holds the top of the page tree. Each root is made from the one
 * before it, and such a chain of roots is a lineage. publish.c writes new roots, headers.c rewrites
 * bad copies of them, and assemble.c chooses among them. The functions here do no I/O and take no
 * lock. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

#include "fs/base/format.h"

enum {
    ROOT_TOP_ENTRIES = 240, /* one for each upper node of the page tree */
    ROOT_PLACES = 2,        /* the sectors of a roots file, which are written in turn */
    NODE_ENTRIES = 512,
    NO_SLOT = 255
};
#define MAX_PAGES ((uint64_t)ROOT_TOP_ENTRIES * NODE_ENTRIES * NODE_ENTRIES)

/* A root, like a block of the page store, alternates between places 0 and 1. */
static inline unsigned other_place(unsigned place)
{
    return place ^ 1U;
}

/* Orders roots, first by epoch and then by generation. */
struct version {
    /* Each opening for writing starts an epoch. The upper half is its number. The lower half is
     * random, so that two openings which never met differ even if they took the same number. */
    uint64_t epoch;
    /* Counts the commits of a lineage. It does not start again with an epoch. */
    uint64_t generation;
};

/* What a root records of one member. */
struct root_member {
    /* The disk id in its label, or 0 if the slot is free. */
    uint64_t id;
    /* The version of the newest root of this lineage that was sent to it. */
    struct version last;
    /* How many of its pages files, from the first on, hold every page. */
    uint8_t complete_copies;

    /* These say what is intended for it. Only intent.c changes them. */
    uint8_t successor; /* the slot of the disk that is replacing it, or NO_SLOT */
    bool leaving;      /* it is being removed or replaced */
    bool joining;      /* it has no vote, as it has not yet shown that it holds all it should */
    bool vote_changes; /* it is proposed that it gain a vote, or lose the one that it has */
    bool pursued;      /* the intent is carried out without a command, as nobody has cancelled it */

    /* It has lost something that it had flushed, so its shards may be gone too. It counts for no
     * protection until each of its columns has been recorded as damaged. */
    bool suspect;
    /* A scrub has left bad sectors in its labels, roots or pages. */
    bool damaged;
    /* The pool has been opened without it and without a majority, or has refused it as split. So it
     * may hold commits that the pool has never seen. */
    bool bypassed;
};

/* The top of the page tree, which fs/meta/blocks.h describes. */
struct page_tree {
    uint64_t page_count;
    uint64_t top[ROOT_TOP_ENTRIES];
};

/* The flags of the features that a pool uses. Each word is named for what a program must do if it
 * does not know one of the bits there. */
struct root_features {
    uint64_t ignore, read_only, refuse;
};
#define KNOWN_READ_ONLY_FEATURES UINT64_C(0)
#define KNOWN_REFUSE_FEATURES UINT64_C(0)

struct root {
    uint8_t pool_id[POOL_ID_BYTES];
    struct version version;
    uint32_t claim; /* the highest epoch number that any opening has reserved */
    struct pool_shape shape;
    /* How many copies of the metadata all the members have completed; see root_copies. */
    uint8_t copies;
    struct root_member members[MAX_DISKS]; /* by slot */
    struct page_tree tree;
    struct root_features features;

    /* root_decode sets these two, and root_encode ignores them. */
    uint32_t format_version;
    /* It needs a feature that this program lacks, so its shape, members and tree are left empty. */
    bool is_opaque;
};

/* Always writes FORMAT_VERSION. */
void root_encode(const struct root *root, uint8_t sector[SECTOR_BYTES]);
/* Returns -EBADMSG if the sector is damaged, is of a newer format, or makes no sense. A root that
 * unknown features make unreadable is none of these: it decodes, with `is_opaque` set. */
int root_decode(const uint8_t sector[SECTOR_BYTES], struct root *out);

/* These return less than, exactly or more than zero as `a` is older than, the same as or newer than
 * `b`. Of two roots with the same version, the one with the higher claim is newer. */
int version_compare(struct version a, struct version b);
int root_compare(const struct root *a, const struct root *b);
/* Tells whether `winner` holds all that was ever acknowledged under the older `loser`. If not, the
 * two lineages were written apart. The top of assemble.c explains the test. */
bool root_supersedes(const struct root *winner, const struct root *loser);

/* Returns the slot of the disk with that id, or NO_SLOT. */
unsigned root_find(const struct root *root, uint64_t id);

/* These return sets of slots. The recipients are the members that this root was sent to. */
uint64_t root_members(const struct root *root);
uint64_t root_leaving(const struct root *root);
uint64_t root_suspects(const struct root *root);
uint64_t root_damaged(const struct root *root);
uint64_t root_pursued(const struct root *root);
uint64_t root_voters(const struct root *root);
uint64_t root_proposed_voters(const struct root *root); /* the same, if no change is proposed */
uint64_t root_recipients(const struct root *root);

/* Marks a member as suspect if it has lost a root that it had flushed. `generation` is that of the
 * newest root that it holds, or 0 if it holds none. */
void root_suspect_if_rolled_back(struct root *root, unsigned slot, uint64_t generation);

/* Returns how many pages files and roots files each disk must hold, so that MAX_COPIES of them
 * outlive the loss of as many disks as parity covers. */
unsigned root_copies_needed(const struct root *root);
/* Returns how many each disk does keep. That rises as soon as more are needed. Once every disk has
 * completed them it falls only through root_set_copies, when the gate allows it. Until then it may
 * fall back, so that a job which finds no room for more copies can be called off. */
unsigned root_copies(const struct root *root);
void root_set_copies(struct root *root, unsigned copies);
/* Brings `copies` and each member's `complete_copies` into line with root_copies. */
void root_note_complete_copies(struct root *root);

/* gate.h: the one place that allows the pool to give anything up.
 *
 * The rule is that the margin afterwards must be at least the lesser of the margin before and the
 * target. The margin before counts every copy that is not known to be bad. The margin afterwards
 * counts only the copies that are proved, by having been read or written, and flushed.
 *
 *   what is given up                     asked by
 *   the old copy of data that has moved  fs/pool/copies.c
 *   a column on a replaced disk          fs/upkeep/outcome.c
 *   a member, or its lack of a vote      fs/upkeep/release.c
 *   spare copies of the metadata         fs/upkeep/release.c
 *   the contents of a former member      fs/upkeep/release.c and newcomer.c
 *
 * Data that no extent names is dead, and is deleted without asking. These functions do no I/O and
 * take no lock. */
#pragma once
#include "fs/members/intent.h"
#include "fs/members/margin.h"

/* ---- File data ---- */

struct data_move {
    struct placement from, to;
    uint64_t proved; /* the members whose columns count in `to` */
    int target;
};

/* Judges data that is to depend on other columns than it has so far. */
bool gate_allows_move(const struct data_move *move);

/* ---- Members and metadata ---- */

/* What the pool knows of its disks and its data, beyond what the root records. */
struct evidence {
    /* These are sets of members. members.h defines the first five. */
    uint64_t writing, trusted, not_known_bad, proved, excused;
    uint64_t holding; /* some segment has a column there */
    uint64_t lacking; /* some column there is incomplete, or has damage that can be mended */
    uint64_t may_have_strays; /* they may hold shards of segments that were deleted without them */

    uint64_t unsound_segments; /* with an incomplete or damaged column on a writing member */
    bool has_lost_data;
    bool has_lost_metadata; /* a page has no good copy, or records contradict each other */
    bool has_spare_files;   /* some member has pages or roots beyond root_copies */
};

/* What a user has agreed to by typing a command. The pool never assumes it by itself. */
struct consent {
    /* These members may be retired although something is lost that they might have. Only a command
     * that names them, and reports the loss, may say so. */
    uint64_t to_loss;
    /* Data may be rewritten while a disk that should take some is out, which makes it narrower. */
    bool to_narrowing;
    /* These heirs were absent when a replacement was called off in their favour. That asks for one
     * disk less of protection, as there was before the replacement began. */
    uint64_t absent_heirs;
};

enum gate_verdict {
    GATE_ALLOWS,
    GATE_DATA_REMAINS,   /* some segment still has a column on the disk that is to go */
    GATE_HEIR_NOT_READY, /* the disk that stays has not shown that it holds all that it should */
    GATE_DATA_IS_LOST,   /* the disk that is to go may be able to give what is lost */
    GATE_LOWERS_MARGIN,
    GATE_COSTS_QUORUM
};

enum gate_verdict gate_judge_release(const struct root *root, const struct evidence *evidence,
                                     struct consent consent, enum release release, unsigned slot);
/* Tells whether each member may keep only root_copies_needed of the metadata. */
bool gate_allows_fewer_copies(const struct root *root, const struct evidence *evidence);
/* Tells whether the metadata on a disk that is no longer a member may be erased. */
bool gate_allows_erasing(const struct root *root, const struct evidence *evidence);

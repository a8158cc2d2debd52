/* quorum.h: the rule that says whether enough members work for a pool to commit.
 *
 * Opening takes more than half of the voters, and going on takes at least half. So an opening
 * always shares a disk with the commits before it, and sees them. In both cases no more voters may
 * be lacking than parity covers.
 *
 * While a change of voters is proposed, the old set and the new must each have a quorum. Such a
 * root is left behind, in either direction, only once it is durable in the present epoch. So any
 * later opening meets it or a newer root, whichever set that opening counts.
 *
 * A user may excuse absent voters, which gives all this up. assemble.c then refuses to join the
 * halves. This function does no I/O and takes no lock. */
#pragma once
#include "fs/members/root.h"

enum quorum {
    QUORUM_TO_OPEN,
    QUORUM_TO_CONTINUE
};

/* All four are sets of members. */
struct ballot {
    uint64_t working;
    uint64_t with_roots; /* they hold a root of their own; only an opening asks */
    uint64_t unheard;    /* they may hold one, but none could be read; only an opening asks */
    uint64_t excused;    /* the majority is counted without them if they cast no vote */
};

enum quorum_verdict {
    QUORUM_IS_MET,
    QUORUM_EXCEEDS_PARITY,
    QUORUM_LACKS_MAJORITY
};

enum quorum_verdict quorum_judge(const struct root *root, struct ballot ballot, enum quorum quorum);

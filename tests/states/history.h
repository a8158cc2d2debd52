/* history.h: the model in which the quorum is tried: the newest root on each disk, and the program
 * that sends them.
 *
 * Each root carries the truth about which acknowledged commits it contains. The product's functions
 * never see that. The gate is told that all data has moved, so only the quorum holds up a release.
 *
 * One program runs at a time. That covers two as well: they would lock different disks, so neither
 * could change what the other sees, and the order of their steps would not matter. */
#pragma once
#include "tests/states/small_root.h"

enum {
    HISTORY_DISKS = 6
};

/* A `struct version`. Its epoch has a number, and `luck` stands for the random half. */
struct stamp {
    uint8_t number, luck, generation;
};

/* A disk that has no root has one here with no members. */
struct stored_root {
    uint32_t commits; /* the truth: a bit for each acknowledged commit that it contains */
    struct small_root small;
    struct stamp version;
    struct stamp last[HISTORY_DISKS]; /* for a retired disk, the database keeps this */
    disk_set retired;
    uint8_t claim;
};

/* What the program sends next. */
enum phase {
    PHASE_CLOSED,
    PHASE_CLAIM_TO_OPEN,
    PHASE_CLAIM_TO_CONTINUE, /* a disk has been taken back */
    PHASE_FIRST_ROOT,
    PHASE_COMMIT,
    PHASE_IDLE
};

struct history {
    struct stored_root disks[HISTORY_DISKS];
    uint8_t commit_count;
    disk_set used;  /* a disk that has left is never blank again */
    disk_set wiped; /* at most one disk loses its roots */
    bool has_waived;

    struct program {
        struct stored_root root;
        disk_set writing;
        bool is_degraded; /* it excuses every disk, for as long as it runs */
        uint8_t phase;
    } program;
};

/* ---- history.c ---- */

uint64_t history_key(const void *state);
void history_print(const void *state);
void stored_root_expand(const struct stored_root *stored, struct root *out);

/* ---- meeting.c: what happens when disks are listed together ---- */

enum waiver {
    WAIVER_NONE,
    /* This excuses every disk, so it allows all that the narrower waiver of a rebuild does. */
    WAIVER_DEGRADED
};

/* These two return false if the product would refuse, or if the search is not to go that way. The
 * history is then of no further use. The first opens a closed pool from some of its disks, and the
 * second has the running program take back a member. */
bool history_open(struct history *history, uint64_t listed, enum waiver waiver);
bool history_take_back(struct history *history, unsigned disk);
/* Fails the search if some set of disks can be opened so that a commit is lost unnoticed. */
void history_check_openings(const struct history *history);

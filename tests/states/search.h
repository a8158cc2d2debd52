/* search.h: visits every state of a model that a bounded number of events can reach.
 *
 * A model has two kinds of move. Events, such as faults and commands, count against the bound. The
 * other moves, such as the pool's own steps, are followed for as long as they lead anywhere new.
 * The search is breadth-first, so a violation is shown with the fewest events that cause it.
 * Only one search runs at a time. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdnoreturn.h>

struct model {
    size_t state_bytes;
    /* States with the same key count as one, and the first that is reached stands for them all. */
    uint64_t (*key)(const void *state);
    /* These two call search_reach for each state that follows. */
    void (*follow_steps)(const void *state);
    void (*follow_events)(const void *state);
    /* This is called once for each state. */
    void (*check)(const void *state);
    void (*print)(const void *state);
};

/* Returns the number of states. */
size_t search_run(const struct model *model, const void *start, unsigned most_events);
/* Offers a state. `move` must be a constant, and `disks` are the disks that the move concerns. */
void search_reach(const void *state, const char *move, uint64_t disks);
/* Prints the path to the state that is being visited, and ends the test. Unless it is NULL,
 * `outcome` is the state that the model had gone on to. */
noreturn void search_fail(const void *outcome, const char *violation);

/* Prints " name=ABD", or nothing if the set is empty. */
void print_disks(const char *name, uint64_t disks);

/* ---- Keys ---- */

/* Returns a hash of both numbers, in which their order matters. */
static inline uint64_t key_mix(uint64_t key, uint64_t value)
{
    uint64_t mixed = (key ^ (key >> 29)) * 0x9e3779b97f4a7c15 + value + 1;
    mixed = (mixed ^ (mixed >> 32)) * 0xd6e8feb86659fd93;
    return mixed ^ (mixed >> 32);
}

/* Tells whether the present search is given this key for the first time. A model may use it to make
 * a costly check only once, with keys that differ from those of its states. */
bool search_is_new(uint64_t key);

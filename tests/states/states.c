/* states.c: enumerates the states of a pool's membership, for 2 to 4 disks and every parity.
 *
 * usage: states worlds|histories [EVENTS [DISKS PARITY]]
 *
 * Both searches run the product's pure functions over a model whose truth is kept apart from what
 * the pool believes. Each prints its number of states, or else the path to a violation.
 *
 * "worlds" (world.h) tries the table of intents, next_step and the gate. It shows that:
 *   - nothing that is given up lowers the true margin below both its old value and the target;
 *   - every run ends, and an intent that was cancelled does not advance by itself;
 *   - once every disk works again, the healer alone reaches each intent that is pursued;
 *   - whether disks return or not, the commands that status advises lead to a healthy pool;
 *   - every replace and remove can be called off.
 *
 * "histories" (history.h) tries the quorum, with roots that reach only some disks. It shows that:
 *   - without a waiver, any set of disks that may be opened has every acknowledged commit, and no
 *     set is refused as split;
 *   - with waivers, halves that were written apart are refused when they meet.
 *
 * Both show that every root can be encoded and decoded.
 *
 * The searches are bounded, and reach no fixed point. A path has at most EVENTS events, which are
 * faults and commands, and in "histories" also openings and the return of a disk. The default is 3,
 * but 2 for histories of 4 disks. Each one more takes some thirty times the time and memory. Kills,
 * the pool's own steps and, in "worlds", cancelling, reopening and the return of a disk are not
 * counted, and happen at every point. The checks go on from each state with further commands and
 * openings. A pool may grow to 8 disks in "worlds", and use 6 in "histories". States are told apart
 * by a hash of 63 bits.
 *
 * These are left out: reshape, compact, lack of space, and format 1. In "worlds", damage that the
 * pool cannot see happens only between runs. In "histories", at most one disk loses its roots, and
 * none is rolled back to an older one, which no quorum survives. meeting.c names the cases in
 * which the product is known to fall short, and which are therefore let pass. */
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <stdnoreturn.h>
#include <string.h>

#include "tests/states/enumerations.h"

enum {
    USUAL_EVENTS = 3,
    USUAL_BOUND = 0, /* no bound was given */
    MOST_EVENTS = 9,
    FEWEST_DISKS = 2,
    MOST_DISKS = 4
};

static noreturn void usage(void)
{
    fputs("usage: states worlds|histories [EVENTS [DISKS PARITY]]\n", stderr);
    exit(2);
}

static unsigned parse_number(const char *text, unsigned least, unsigned most)
{
    char *end;
    unsigned long number = strtoul(text, &end, 10);
    if (end == text || *end != '\0' || number < least || number > most)
        usage();
    return (unsigned)number;
}

static void enumerate(const char *name, unsigned disks, unsigned parity, unsigned events)
{
    bool is_worlds = strcmp(name, "worlds") == 0;
    if (events == USUAL_BOUND)
        events = is_worlds || disks < MOST_DISKS ? USUAL_EVENTS : USUAL_EVENTS - 1;
    printf("%s: %u disks, parity %u, %u events: ", name, disks, parity, events);
    fflush(stdout);
    if (is_worlds)
        printf("%zu states\n", enumerate_worlds(disks, parity, events));
    else
        printf("%zu states\n", enumerate_histories(disks, parity, events));
}

int main(int argc, char **argv)
{
    if (argc != 2 && argc != 3 && argc != 5)
        usage();
    const char *name = argv[1];
    if (strcmp(name, "worlds") != 0 && strcmp(name, "histories") != 0)
        usage();
    unsigned events = argc > 2 ? parse_number(argv[2], 1, MOST_EVENTS) : USUAL_BOUND;

    if (argc == 5) {
        unsigned disks = parse_number(argv[3], FEWEST_DISKS, MOST_DISKS);
        enumerate(name, disks, parse_number(argv[4], 1, disks - 1), events);
        return 0;
    }
    for (unsigned disks = FEWEST_DISKS; disks <= MOST_DISKS; disks++)
        for (unsigned parity = 1; parity < disks; parity++)
            enumerate(name, disks, parity, events);
    return 0;
}

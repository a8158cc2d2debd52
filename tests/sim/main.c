/* main.c: the simulator's command line, which plays scenarios over a range of seeds.
 *
 * Start with world.h to learn how the simulator works. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "tests/sim/harness.h"
#include "tests/sim/heap.h"
#include "tests/sim/rng.h"
#include "tests/sim/scenarios/scenarios.h"
#include "tests/sim/write_once.h"

#define SCENARIO(function, seeds)                                                                  \
    {                                                                                              \
        .name = #function, .play = (function), .default_seeds = (seeds)                            \
    }

static const struct {
    const char *name;
    scenario *play;
    uint64_t default_seeds;
} scenarios[] = {
    SCENARIO(synced_data_survives_every_power_cut, 4),
    SCENARIO(commands_finish_after_any_power_cut, 10),
    SCENARIO(full_pool_cleans_and_loses_nothing, 2),
    SCENARIO(failing_disks_cost_no_error, 50),
    SCENARIO(synced_data_survives_any_errors, 50),
    SCENARIO(failed_allocations_lose_nothing, 30),
    SCENARIO(commands_finish_after_errors, 40),
    SCENARIO(late_writes_do_no_harm, 40),
    SCENARIO(lateness_is_never_loss, 60),
    SCENARIO(commands_outlive_late_disks, 40),
    SCENARIO(pause_of_all_drives_costs_no_disk, 20),
    SCENARIO(reader_waits_only_when_it_must, 20),
    SCENARIO(bad_sector_costs_three_failures, 20),
    SCENARIO(burst_costs_six_failures, 20),
    SCENARIO(repair_restores_rotten_sectors, 50),
    SCENARIO(burst_in_a_full_run_is_survived, 4),
    SCENARIO(heavy_damage_gives_right_bytes_or_eio, 80),
    SCENARIO(newest_state_wins_over_stale_disks, 30),
    SCENARIO(minority_is_read_only, 10),
    SCENARIO(halves_written_apart_are_refused, 20),
    SCENARIO(foreign_disks_are_never_written, 20),
    SCENARIO(failed_commands_lose_and_hide_nothing, 30),
    SCENARIO(margin_is_never_overstated_or_lowered, 40),
    SCENARIO(idle_pool_does_no_io, 10),
    SCENARIO(memory_does_not_grow_with_the_pool, 1),
};

static int usage(void)
{
    fputs("usage: sim SCENARIO|all [FIRST_SEED [SEEDS]]\nscenarios:\n", stderr);
    for (size_t i = 0; i < COUNT_OF(scenarios); i++)
        fprintf(stderr, "  %s\n", scenarios[i].name);
    return 2;
}

static bool parse_positive(const char *text, uint64_t *out)
{
    char *end;
    errno = 0;
    *out = strtoull(text, &end, 10);
    return errno == 0 && *end == '\0' && *out > 0 && text[0] != '-';
}

static void play(size_t index, uint64_t first, uint64_t count)
{
    const char *name = scenarios[index].name;
    totals = (struct totals){0};
    for (uint64_t played = 0; played < count; played++) {
        harness_begin("sim %s %" PRIu64 " 1", name, first + played);
        scenarios[index].play(first + played);
        write_once_reset();
    }
    printf("%s: seeds %" PRIu64 " to %" PRIu64 ", %" PRIu64 " power cuts (%" PRIu64
           " in recovery), %" PRIu64 " kills",
           name, first, first + count - 1, totals.power_cuts, totals.power_cuts_in_recovery,
           totals.kills);
    if (totals.late_answers)
        printf(", %" PRIu64 " late answers (%" PRIu64 " writes after a later root)",
               totals.late_answers, totals.late_writes);
    putchar('\n');
    fflush(stdout);
}

int main(int argc, char **argv)
{
    uint64_t first = 1;
    uint64_t count = 0;
    if (argc < 2 || argc > 4)
        return usage();
    if (argc > 2 && !parse_positive(argv[2], &first))
        return usage();
    if (argc > 3 && !parse_positive(argv[3], &count))
        return usage();

    heap_watch_sqlite();
    bool found = false;
    for (size_t i = 0; i < COUNT_OF(scenarios); i++) {
        if (strcmp(argv[1], "all") != 0 && strcmp(argv[1], scenarios[i].name) != 0)
            continue;
        found = true;
        play(i, first, argc > 3 ? count : scenarios[i].default_seeds);
    }
    if (!found)
        return usage();
    return EXIT_SUCCESS;
}

/* main.c: runs a scenario over a range of seeds. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "tests/sim/harness.h"
#include "tests/sim/heap.h"
#include "tests/sim/rng.h"
#include "tests/sim/scenarios/scenarios.h"
#include "tests/sim/write_once.h"

#define NAMED(function) #function, function

static const struct {
    const char *name;
    scenario *play;
    uint64_t usual_seeds;
} scenarios[] = {
    {NAMED(synced_data_survives_every_power_cut), 4},
    {NAMED(commands_finish_after_any_power_cut), 10},
    {NAMED(full_pool_cleans_and_loses_nothing), 2},
    {NAMED(failing_disks_cost_no_error), 50},
    {NAMED(synced_data_survives_any_errors), 50},
    {NAMED(failed_allocations_lose_nothing), 30},
    {NAMED(commands_finish_after_errors), 40},
    {NAMED(late_writes_do_no_harm), 40},
    {NAMED(lateness_is_never_loss), 60},
    {NAMED(commands_outlive_late_disks), 40},
    {NAMED(pause_of_all_drives_costs_no_disk), 20},
    {NAMED(reader_waits_only_when_it_must), 20},
    {NAMED(bad_sector_costs_three_failures), 20},
    {NAMED(burst_costs_six_failures), 20},
    {NAMED(repair_restores_rotten_sectors), 50},
    {NAMED(burst_in_a_full_run_is_survived), 4},
    {NAMED(heavy_damage_gives_right_bytes_or_eio), 80},
    {NAMED(newest_state_wins_over_stale_disks), 30},
    {NAMED(minority_is_read_only), 10},
    {NAMED(halves_written_apart_are_refused), 20},
    {NAMED(foreign_disks_are_never_written), 20},
    {NAMED(failed_commands_lose_and_hide_nothing), 30},
    {NAMED(idle_pool_does_no_io), 10},
    {NAMED(memory_does_not_grow_with_the_pool), 1},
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
    return !errno && !*end && *out && text[0] != '-';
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
           name, first, first + count - 1, totals.power_cuts, totals.cuts_in_recovery,
           totals.kills);
    if (totals.late_answers)
        printf(", %" PRIu64 " late answers (%" PRIu64 " writes after a later root)",
               totals.late_answers, totals.late_writes);
    putchar('\n');
    fflush(stdout);
}

int main(int argc, char **argv)
{
    uint64_t first = 1, count = 0;
    if (argc < 2 || argc > 4 || (argc > 2 && !parse_positive(argv[2], &first)) ||
        (argc > 3 && !parse_positive(argv[3], &count)))
        return usage();
    heap_watch_sqlite();
    bool found = false;
    for (size_t i = 0; i < COUNT_OF(scenarios); i++) {
        if (!strcmp(argv[1], "all") || !strcmp(argv[1], scenarios[i].name)) {
            found = true;
            play(i, first, count ? count : scenarios[i].usual_seeds);
        }
    }
    return found ? EXIT_SUCCESS : usage();
}

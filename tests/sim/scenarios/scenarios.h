/* scenarios.h: the seeded tests. Each plays one seed, and aborts the process if the pool fails it.
 *
 * "The promise" in these files is the first of docs/safety.md: every file still reads after the
 * loss of `parity` disks and two more sectors. To add a scenario, list it here and in main.c. */
#pragma once
#include <stdint.h>

typedef void scenario(uint64_t seed);

/* power_cuts.c */
scenario synced_data_survives_every_power_cut;
scenario commands_finish_after_any_power_cut;
scenario full_pool_cleans_and_loses_nothing;

/* errors.c */
scenario failing_disks_cost_no_error;
scenario synced_data_survives_any_errors;
scenario failed_allocations_lose_nothing;
scenario commands_finish_after_errors;

/* late_disks.c */
scenario late_writes_do_no_harm;
scenario lateness_is_never_loss;
scenario commands_outlive_late_disks;
scenario pause_of_all_drives_costs_no_disk;
scenario reader_waits_only_when_it_must;
scenario bad_sector_costs_three_failures;
scenario burst_costs_six_failures;

/* bit_rot.c */
scenario repair_restores_rotten_sectors;
scenario burst_in_a_full_run_is_survived;
scenario heavy_damage_gives_right_bytes_or_eio;

/* membership.c */
scenario newest_state_wins_over_stale_disks;
scenario minority_is_read_only;
scenario halves_written_apart_are_refused;
scenario foreign_disks_are_never_written;

/* failed_commands.c */
scenario failed_commands_lose_and_hide_nothing;

/* margin.c */
scenario margin_is_never_overstated_or_lowered;

/* resources.c */
scenario idle_pool_does_no_io;
scenario memory_does_not_grow_with_the_pool;

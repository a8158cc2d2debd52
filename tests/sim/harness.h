/* harness.h: fails a seeded test and says how to replay it, traces it, and keeps its totals. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

/* What the seeds played so far have put the pool through. */
struct totals {
    uint64_t power_cuts, power_cuts_in_recovery, kills;
    uint64_t late_answers;
    uint64_t late_writes; /* that reached a drive after a later root had been written */
};
extern struct totals totals;

/* Starts one seed and its time limits. The arguments give the command that replays it, which is
 * printed on any failure, crash or hang. */
void harness_begin(const char *command_format, ...) __attribute__((format(printf, 1, 2)));

/* Prints the message and aborts. `require` evaluates its message only if the condition is false. */
_Noreturn void fail(const char *format, ...) __attribute__((format(printf, 1, 2)));
#define require(condition, ...) ((condition) ? (void)0 : fail(__VA_ARGS__))

/* Prints a line if SIM_TRACE is at least `level`. Level 1 shows operations, faults and the pool's
 * reports, and level 2 adds every call to a disk. */
void trace(int level, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* Hides what a pool does after its simulated machine has died. */
void trace_mute(void);
void trace_unmute(void);

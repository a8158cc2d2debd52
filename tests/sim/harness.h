/* harness.h: ends a run that broke a promise, and says how to replay it. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

/* What the runs so far have put the pool through. */
struct totals {
    uint64_t power_cuts, cuts_in_recovery, kills;
    uint64_t late_answers, late_writes; /* the second landed after a later root was written */
};
extern struct totals totals;

/* Gives the command that replays the run, for the report of any failure, crash or hang. */
void harness_begin(const char *command_format, ...) __attribute__((format(printf, 1, 2)));

_Noreturn void fail(const char *format, ...) __attribute__((format(printf, 1, 2)));
#define require(condition, ...) ((condition) ? (void)0 : fail(__VA_ARGS__))

/* SIM_TRACE=1 shows operations, faults and the pool's reports; 2 adds every call to a disk. */
void trace(int level, const char *format, ...) __attribute__((format(printf, 2, 3)));
void trace_mute(bool muted);

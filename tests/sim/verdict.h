/* verdict.h: ends a run that broke a promise, and says how to replay it. */
#pragma once
#include <stdbool.h>

/* Gives the command that replays the run, for the report of any failure, crash or hang. */
void verdict_begin(const char *command_format, ...) __attribute__((format(printf, 1, 2)));

_Noreturn void fail(const char *format, ...) __attribute__((format(printf, 1, 2)));
#define require(condition, ...) ((condition) ? (void)0 : fail(__VA_ARGS__))

/* SIM_TRACE=1 shows operations, faults and the pool's reports; 2 adds every call to a disk. */
void trace(int level, const char *format, ...) __attribute__((format(printf, 2, 3)));
void trace_mute(bool muted);

/* arguments.h: the command line of sdfs-code. */
#pragma once
#include "codec/sdcode.h"

enum {
    EXIT_NOT_SD = 1,
    EXIT_NO_ANSWER = 2 /* wrong usage, a refused job or a failure */
};

enum command {
    COMMAND_MATRIX,
    COMMAND_VERIFY,
    COMMAND_SEARCH
};

struct arguments {
    enum command command;
    struct sd_params params; /* valid; may point to `coefficients` */
    uint32_t coefficients[SD_MAX_N + SD_MAX_S];
    uint64_t tries, seed;
    bool json, force;
};

/* Exits after --help, --version or wrong usage. */
void arguments_parse(int argc, char **argv, struct arguments *out);

/* Prints a message and exits with EXIT_NO_ANSWER. */
_Noreturn void give_up(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Exits with `status`, unless standard output could not be written. */
_Noreturn void finish(int status);

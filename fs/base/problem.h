/* problem.h: carries the sentence that explains a refusal up to the user. */
#pragma once
#include <stddef.h>

/* Names the path, the cause and the next step. Paths in it are not escaped. */
struct problem {
    char text[2048];
};

void problem_describe(struct problem *problem, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Describes the problem and yields `error`, for use in a return statement. */
#define problem_set(problem, error, ...) (problem_describe((problem), __VA_ARGS__), (error))

/* Adds to a list with commas, which ends in "..." once it is full. */
void problem_list_item(char *list, size_t size, const char *item);

/* number.h: parses the numbers that are typed on a command line.
 *
 * Each function takes the whole of `text`, with no sign, blank or exponent. It returns false if
 * the text is malformed or out of range, and leaves the message to its caller. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

/* Decimal digits, for a value from `smallest` to `largest`. */
bool number_parse_whole(const char *text, uint64_t smallest, uint64_t largest, uint64_t *out);

/* Decimal digits with an optional point, such as 0.5, for a value up to `largest`. */
bool number_parse_decimal(const char *text, double largest, double *out);

/* A size from one byte to 2^60, such as 512, 64K, 1.5g or 2GiB. The units are powers of 1024. */
bool number_parse_size(const char *text, uint64_t *bytes_out);

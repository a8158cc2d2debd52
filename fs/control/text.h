/* text.h: carries names, which may hold any bytes, into reports and JSON. */
#pragma once
#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

/* Prints `text` with backslashes doubled, and control characters and invalid UTF-8 as \xNN. */
void text_print(FILE *out, const char *text);
/* Whether `text` is UTF-8 with no control character. */
bool text_is_plain(const char *text);

/* Writes 2 * length digits and a terminator. */
void text_hex(char *out, const void *bytes, size_t length);

/* Sets `key` to `text`. If that is not UTF-8, `key` gets U+FFFD for each bad byte and `key`_hex
 * gets the exact bytes. Takes over `object` and returns it, or NULL if memory ran out. */
json_t *text_put(json_t *object, const char *key, const char *text);
/* The reverse. Returns a string to free, or NULL if `key` is absent or malformed. */
char *text_get(const json_t *object, const char *key);

/* These give 0 or "" for a key that is absent or of another type. */
uint64_t json_get_number(const json_t *object, const char *key);
const char *json_get_string(const json_t *object, const char *key);
bool json_get_bool(const json_t *object, const char *key);

/* text.h: carries names, which may hold any bytes, into reports and JSON. */
#pragma once
#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

#include "fs/base/format.h"

enum {
    POOL_ID_TEXT_BYTES = 2 * POOL_ID_BYTES + 1 /* in hexadecimal, with a terminator */
};

/* Prints `text` with backslashes doubled, and control characters and invalid UTF-8 as \xNN. */
void text_print(FILE *out, const char *text);
/* Tells whether `text` is UTF-8 with no control character. */
bool text_is_plain(const char *text);

/* Writes 2 * length hexadecimal digits and a terminator. */
void text_hex(char *out, const void *bytes, size_t length);

/* Sets `key` to `text`. If that is not UTF-8, `key` gets U+FFFD for each bad byte and `key`_hex
 * gets the exact bytes. Takes over `object` and returns it. If memory runs out, or `object` is
 * NULL, it releases the object and returns NULL, so a series of calls needs only one check. */
json_t *text_put(json_t *object, const char *key, const char *text);
/* Reads what text_put wrote. Returns a string to free, or NULL if `key` is absent or malformed. */
char *text_get(const json_t *object, const char *key);

/* These take over `object` and `value`, and return as text_put does. A string must be UTF-8. */
json_t *json_put(json_t *object, const char *key, json_t *value);
json_t *json_put_number(json_t *object, const char *key, uint64_t number);
json_t *json_put_string(json_t *object, const char *key, const char *string);
json_t *json_put_bool(json_t *object, const char *key, bool flag);

/* These give 0, "" or false for a key that is absent or of another type. */
uint64_t json_get_number(const json_t *object, const char *key);
const char *json_get_string(const json_t *object, const char *key);
bool json_get_bool(const json_t *object, const char *key);

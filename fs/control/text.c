/* text.c: carries names, which may hold any bytes, into reports and JSON. */
#include "fs/control/text.h"

#include <stdlib.h>
#include <string.h>

#include "fs/base/error.h"

#define REPLACEMENT_CHARACTER "\xef\xbf\xbd" /* U+FFFD */

enum {
    REPLACEMENT_BYTES = sizeof REPLACEMENT_CHARACTER - 1,
    HEX_KEY_BYTES = 64
};

static const char DIGITS[] = "0123456789abcdef";

/* Returns the length of the UTF-8 character that begins with this byte, or 0 if none does. */
static size_t announced_length(uint8_t first_byte)
{
    if (first_byte < 0x80)
        return 1;
    if (first_byte < 0xc0)
        return 0;
    if (first_byte < 0xe0)
        return 2;
    if (first_byte < 0xf0)
        return 3;
    if (first_byte < 0xf8)
        return 4;
    return 0;
}

/* Returns the length of the UTF-8 character at `text`, or 0 if there is no valid one. */
static size_t character_length(const char *text)
{
    /* A smaller value has a shorter encoding, which is the only valid one. */
    static const uint32_t smallest[] = {[2] = 0x80, [3] = 0x800, [4] = 0x10000};
    const uint8_t *bytes = (const uint8_t *)text;
    size_t length = announced_length(bytes[0]);
    if (length <= 1)
        return length;
    uint32_t value = bytes[0] & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return 0;
        value = value << 6 | (bytes[i] & 0x3fU);
    }
    bool is_surrogate = value >= 0xd800 && value <= 0xdfff;
    if (value < smallest[length] || value > 0x10ffff || is_surrogate)
        return 0;
    return length;
}

/* As character_length, but it also returns 0 for the C0 and C1 controls, which terminals obey. */
static size_t plain_length(const char *text)
{
    const uint8_t *bytes = (const uint8_t *)text;
    bool is_control = bytes[0] < 0x20 || bytes[0] == 0x7f || (bytes[0] == 0xc2 && bytes[1] < 0xa0);
    return is_control ? 0 : character_length(text);
}

void text_print(FILE *out, const char *text)
{
    while (*text) {
        size_t length = plain_length(text);
        if (*text == '\\')
            fputs("\\\\", out);
        else if (length)
            fwrite(text, 1, length, out);
        else
            fprintf(out, "\\x%02x", (uint8_t)*text);
        text += length ? length : 1;
    }
}

bool text_is_plain(const char *text)
{
    while (*text) {
        size_t length = plain_length(text);
        if (length == 0)
            return false;
        text += length;
    }
    return true;
}

void text_hex(char *out, const void *bytes, size_t length)
{
    const uint8_t *in = bytes;
    for (size_t i = 0; i < length; i++) {
        out[2 * i] = DIGITS[in[i] >> 4];
        out[2 * i + 1] = DIGITS[in[i] & 15];
    }
    out[2 * length] = '\0';
}

/* `out` has room for a replacement of every byte of `text`. Returns whether any was replaced. */
static bool replace_invalid(char *out, const char *text)
{
    bool replaced = false;
    while (*text) {
        size_t length = character_length(text);
        if (length > 0) {
            out = mempcpy(out, text, length);
            text += length;
        } else {
            out = stpcpy(out, REPLACEMENT_CHARACTER);
            text++;
            replaced = true;
        }
    }
    *out = '\0';
    return replaced;
}

static void name_hex_key(char out[HEX_KEY_BYTES], const char *key)
{
    snprintf(out, HEX_KEY_BYTES, "%s_hex", key);
}

/* `scratch` is as large as replace_invalid needs. Returns 0 or -1, as jansson does. */
static int set_text(json_t *object, const char *key, const char *text, char *scratch)
{
    bool replaced = replace_invalid(scratch, text);
    TRY(json_object_set_new(object, key, json_string(scratch)));
    if (!replaced)
        return 0;
    char hex_key[HEX_KEY_BYTES];
    name_hex_key(hex_key, key);
    text_hex(scratch, text, strlen(text));
    return json_object_set_new(object, hex_key, json_string(scratch));
}

json_t *text_put(json_t *object, const char *key, const char *text)
{
    int status = -1;
    char *scratch = malloc(REPLACEMENT_BYTES * strlen(text) + 1);
    if (scratch)
        status = set_text(object, key, text, scratch);
    free(scratch);
    if (status == 0)
        return object;
    json_decref(object);
    return NULL;
}

/* Returns a string to free, or NULL if `hex` is malformed or stands for a zero byte. */
static char *from_hex(const char *hex)
{
    size_t digits = strlen(hex);
    if (digits % 2 != 0 || strspn(hex, DIGITS) != digits)
        return NULL;
    size_t length = digits / 2;
    char *text = malloc(length + 1);
    if (!text)
        return NULL;
    for (size_t i = 0; i < length; i++) {
        char pair[] = {hex[2 * i], hex[2 * i + 1], '\0'};
        text[i] = (char)strtoul(pair, NULL, 16);
        if (text[i] == '\0') {
            free(text);
            return NULL;
        }
    }
    text[length] = '\0';
    return text;
}

char *text_get(const json_t *object, const char *key)
{
    char hex_key[HEX_KEY_BYTES];
    name_hex_key(hex_key, key);
    const char *hex = json_string_value(json_object_get(object, hex_key));
    if (hex)
        return from_hex(hex);
    const char *text = json_string_value(json_object_get(object, key));
    if (text)
        return strdup(text);
    return NULL;
}

json_t *json_put(json_t *object, const char *key, json_t *value)
{
    if (json_object_set_new(object, key, value) == 0)
        return object;
    json_decref(object);
    return NULL;
}

json_t *json_put_number(json_t *object, const char *key, uint64_t number)
{
    return json_put(object, key, json_integer((json_int_t)number));
}

json_t *json_put_string(json_t *object, const char *key, const char *string)
{
    return json_put(object, key, json_string(string));
}

json_t *json_put_bool(json_t *object, const char *key, bool flag)
{
    return json_put(object, key, json_boolean(flag));
}

uint64_t json_get_number(const json_t *object, const char *key)
{
    return (uint64_t)json_integer_value(json_object_get(object, key));
}

const char *json_get_string(const json_t *object, const char *key)
{
    const char *string = json_string_value(json_object_get(object, key));
    return string ? string : "";
}

bool json_get_bool(const json_t *object, const char *key)
{
    return json_is_true(json_object_get(object, key));
}

/* text.c: carries names, which may hold any bytes, into reports and JSON. */
#include "fs/control/text.h"

#include <stdlib.h>
#include <string.h>

static const char DIGITS[] = "0123456789abcdef";

/* The length of the UTF-8 character at `text`, or 0 if there is none. */
static size_t character_length(const char *text)
{
    static const uint32_t smallest[] = {0, 0, 0x80, 0x800, 0x10000};
    const uint8_t *bytes = (const uint8_t *)text;
    if (bytes[0] < 0x80)
        return 1;
    if (bytes[0] < 0xc0 || bytes[0] >= 0xf8)
        return 0;
    size_t length = bytes[0] < 0xe0 ? 2 : bytes[0] < 0xf0 ? 3 : 4;
    uint32_t value = bytes[0] & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return 0;
        value = value << 6 | (bytes[i] & 0x3fU);
    }
    bool surrogate = value >= 0xd800 && value <= 0xdfff;
    return value < smallest[length] || value > 0x10ffff || surrogate ? 0 : length;
}

/* The same, and 0 for the C0 and C1 controls, which terminals obey. */
static size_t plain_length(const char *text)
{
    const uint8_t *bytes = (const uint8_t *)text;
    bool control = bytes[0] < 0x20 || bytes[0] == 0x7f || (bytes[0] == 0xc2 && bytes[1] < 0xa0);
    return control ? 0 : character_length(text);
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
    while (plain_length(text))
        text += plain_length(text);
    return *text == '\0';
}

void text_hex(char *out, const void *bytes, size_t length)
{
    for (const uint8_t *byte = bytes; length > 0; length--, byte++) {
        *out++ = DIGITS[*byte >> 4];
        *out++ = DIGITS[*byte & 15];
    }
    *out = '\0';
}

/* `out` has room for three bytes for each of `text`. Returns whether any was replaced. */
static bool replace_invalid(char *out, const char *text)
{
    bool replaced = false;
    while (*text) {
        size_t length = character_length(text);
        out = length ? mempcpy(out, text, length) : stpcpy(out, "\xef\xbf\xbd");
        replaced |= length == 0;
        text += length ? length : 1;
    }
    *out = '\0';
    return replaced;
}

json_t *text_put(json_t *object, const char *key, const char *text)
{
    size_t length = strlen(text);
    char *buffer = malloc(3 * length + 1);
    bool replaced = buffer && replace_invalid(buffer, text);
    bool failed = !buffer || json_object_set_new(object, key, json_string(buffer)) != 0;
    if (replaced && !failed) {
        char hex_key[64];
        snprintf(hex_key, sizeof hex_key, "%s_hex", key);
        text_hex(buffer, text, length);
        failed = json_object_set_new(object, hex_key, json_string(buffer)) != 0;
    }
    free(buffer);
    if (failed)
        json_decref(object);
    return failed ? NULL : object;
}

static char *from_hex(const char *hex)
{
    size_t digits = strlen(hex);
    char *text = digits % 2 == 0 && strspn(hex, DIGITS) == digits ? malloc(digits / 2 + 1) : NULL;
    if (!text)
        return NULL;
    for (size_t i = 0; i < digits / 2; i++) {
        text[i] = (char)strtoul((char[]){hex[2 * i], hex[2 * i + 1], '\0'}, NULL, 16);
        if (text[i] == '\0') {
            free(text);
            return NULL;
        }
    }
    text[digits / 2] = '\0';
    return text;
}

char *text_get(const json_t *object, const char *key)
{
    char hex_key[64];
    snprintf(hex_key, sizeof hex_key, "%s_hex", key);
    const char *hex = json_string_value(json_object_get(object, hex_key));
    const char *text = json_string_value(json_object_get(object, key));
    return hex ? from_hex(hex) : text ? strdup(text) : NULL;
}

uint64_t json_get_number(const json_t *object, const char *key)
{
    return (uint64_t)json_integer_value(json_object_get(object, key));
}

const char *json_get_string(const json_t *object, const char *key)
{
    const char *word = json_string_value(json_object_get(object, key));
    return word ? word : "";
}

bool json_get_bool(const json_t *object, const char *key)
{
    return json_is_true(json_object_get(object, key));
}

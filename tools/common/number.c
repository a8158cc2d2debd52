/* number.c: parses the numbers that are typed on a command line. */
#include "tools/common/number.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define MAX_SIZE_BYTES 0x1p60

bool number_parse_whole(const char *text, uint64_t smallest, uint64_t largest, uint64_t *out)
{
    /* strtoull would accept leading blanks and a sign. */
    if (!isdigit((unsigned char)*text))
        return false;
    char *end;
    errno = 0;
    uint64_t number = strtoull(text, &end, 10);
    if (errno || *end || number < smallest || number > largest)
        return false;
    *out = number;
    return true;
}

/* Reads the number at the start of *text, and advances *text past it. */
static bool read_decimal(const char **text, double *out)
{
    /* strtod also reads signs, exponents, hexadecimal and "inf", which this length leaves out. */
    size_t length = strspn(*text, "0123456789.");
    char *end;
    *out = strtod(*text, &end);
    if (length == 0 || end != *text + length)
        return false;
    *text = end;
    return true;
}

bool number_parse_decimal(const char *text, double largest, double *out)
{
    if (!read_decimal(&text, out))
        return false;
    return *text == '\0' && *out <= largest;
}

/* Reads a unit such as K or Ki, if *text starts with one, and returns its size in bytes. */
static uint64_t read_unit(const char **text)
{
    static const char units[] = "KMGT";
    if (**text == '\0')
        return 1;
    const char *unit = strchr(units, toupper((unsigned char)**text));
    if (!unit)
        return 1;
    (*text)++;
    if (**text == 'i')
        (*text)++;
    return 1ULL << (10 * (unit - units + 1));
}

bool number_parse_size(const char *text, uint64_t *bytes_out)
{
    double amount;
    if (!read_decimal(&text, &amount))
        return false;
    uint64_t unit_bytes = read_unit(&text);
    if (*text != '\0' && strcmp(text, "B") != 0)
        return false;
    double bytes = amount * (double)unit_bytes;
    if (bytes < 1 || bytes > MAX_SIZE_BYTES)
        return false;
    *bytes_out = (uint64_t)bytes;
    return true;
}

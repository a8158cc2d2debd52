/* names.h: what the files in a disk's directory are called. See docs/format.md. */
#pragma once
#include <stdio.h>

#define DATA_FOLDER "data"
#define LOCK_FILE "lock"

enum {
    DISK_NAME_BYTES = 80
};

/* Writes the name of one copy of "label", "roots" or "pages". */
static inline void copy_name(const char *kind, unsigned copy, char name[DISK_NAME_BYTES])
{
    snprintf(name, DISK_NAME_BYTES, "%s.%u", kind, copy);
}

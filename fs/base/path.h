/* path.h: compares paths as text, with no system call that a hung disk could block. */
#pragma once
#include <stdbool.h>
#include <string.h>

/* Tells whether `path` is `folder` or lies under it. Both must be absolute, with no symbolic link
 * and no trailing slash. */
static inline bool path_is_within(const char *path, const char *folder)
{
    if (strcmp(folder, "/") == 0)
        return true;
    size_t length = strlen(folder);
    return strncmp(path, folder, length) == 0 && (path[length] == '/' || path[length] == '\0');
}

/* problem.c: formats the sentences that reach the user. */
#include "fs/base/problem.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

void problem_describe(struct problem *problem, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(problem->text, sizeof problem->text, format, arguments);
    va_end(arguments);
}

void problem_list_item(char *list, size_t size, const char *item)
{
    size_t used = strlen(list);
    if ((size_t)snprintf(list + used, size - used, "%s%s", used ? ", " : "", item) >= size - used)
        memset(list + size - 4, '.', 3);
}

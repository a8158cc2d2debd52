/* progress_bar.c: a bar that is redrawn in place on standard error. */
#include "tools/common/progress_bar.h"

#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define ERASE_TO_END_OF_LINE "\033[K"

enum {
    BAR_CELLS = 16,
    DEFAULT_COLUMNS = 80,
    MAX_LINE_BYTES = 256
};

static atomic_bool is_shown;

bool progress_bar_is_available(void)
{
    return isatty(STDERR_FILENO);
}

static int terminal_columns(void)
{
    struct winsize window;
    if (ioctl(STDERR_FILENO, TIOCGWINSZ, &window) != 0 || window.ws_col == 0)
        return DEFAULT_COLUMNS;
    return window.ws_col;
}

void progress_bar_draw(unsigned percent, const char *caption)
{
    char bar[BAR_CELLS + 1] = "";
    memset(bar, '-', BAR_CELLS);
    memset(bar, '#', percent < 100 ? percent * BAR_CELLS / 100 : BAR_CELLS);

    char line[MAX_LINE_BYTES];
    snprintf(line, sizeof line, "[%s] %s", bar, caption);
    /* The line stops short of the last column, because one that wrapped could not be redrawn. */
    fprintf(stderr, "\r%.*s" ERASE_TO_END_OF_LINE, terminal_columns() - 1, line);
    is_shown = true;
}

void progress_bar_clear(void)
{
    if (atomic_exchange(&is_shown, false))
        fputs("\r" ERASE_TO_END_OF_LINE, stderr);
}

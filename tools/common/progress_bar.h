/* progress_bar.h: a bar that is redrawn in place on standard error. A process has only one. */
#pragma once
#include <stdbool.h>

/* Whether standard error is a terminal. If it is not, print plain lines instead of a bar. */
bool progress_bar_is_available(void);

/* Draws "[####------------] caption" over the previous bar. `percent` is from 0 to 100. */
void progress_bar_draw(unsigned percent, const char *caption);

/* Erases the bar, if one is shown, to make way for other output. Safe from any thread. */
void progress_bar_clear(void);

/* driver.h: lets a test program have its filesystem remounted or crashed under it.
 *
 * The program writes a request to descriptor 5 and waits for a line on descriptor 6. The other end
 * is `run_in_mount` in helpers.bash. Close every file before a remount. The working directory is
 * left and entered again. Any failure ends the program. */
#pragma once

void remount(void);
/* Kills the daemon and mounts again. */
void crash(void);

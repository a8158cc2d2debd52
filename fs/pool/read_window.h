/* read_window.h: notices files that are being read in order, and starts on what comes next. */
#pragma once
#include "fs/pool/pool_private.h"

/* Returns NULL if memory ran out. Release it with free. */
struct read_windows *read_windows_new(void);

/* Call it for each read of a file's range [offset, end). It is only a hint, so it cannot fail. */
void read_window_advance(struct pool *pool, struct inode *inode, uint64_t offset, uint64_t end);

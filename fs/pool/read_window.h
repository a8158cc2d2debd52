/* read_window.h: notices files that are being read in order, and starts on what comes next. */
#pragma once
#include "fs/pool/inode.h"

enum {
    STREAMING_READERS = 32
};

/* The files that have lately been read in order, which share the memory for reading ahead. */
struct streaming_readers {
    struct {
        uint64_t inode; /* 0 in a free place */
        int64_t last_read_ms;
    } places[STREAMING_READERS];
};

/* Call it for each read of a file, with the pool's lock held. It is a hint, so it cannot fail. */
void read_ahead(struct pool *pool, struct inode *inode, uint64_t offset, uint64_t end);

/* slow_host.h: the real machine, with each directory as slow as a disk that seeks.
 *
 * A disk has one head and no cache. A read or write costs its bytes at 150 MB/s, and 8 ms more
 * unless it starts where the last one ended; a short gap ahead in the same file is passed over at
 * reading speed. A flush costs a seek and moves the head away. Calls on names are free: the flush
 * pays for them. */
#pragma once
#include "fs/disk/host.h"

#define SLOW_SEEK_SECONDS 0.008
#define SLOW_BYTES_PER_SECOND 150e6

struct host slow_host(void);

struct slow_totals {
    uint64_t seeks;
    unsigned disks_read;                  /* for file data */
    double busy_seconds, busiest_seconds; /* of all disks together, and of one */
};

/* Waits for the disks to fall idle, and returns what they did since the last call. */
struct slow_totals slow_host_take_totals(void);

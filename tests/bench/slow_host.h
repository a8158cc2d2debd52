/* slow_host.h: a host that makes real system calls, but is as slow as disks that seek.
 *
 * A disk has one head and no cache. A read or write costs its bytes at 150 MB/s, and 8 ms more
 * unless it starts where the last one ended; a short gap ahead in the same file is passed over at
 * reading speed. A flush costs a seek and moves the head away. Calls that create, rename or
 * remove files cost nothing, because the flush after them stands for their cost. */
#pragma once
#include "fs/disk/host.h"

#define SLOW_SEEK_SECONDS 0.008
#define SLOW_BYTES_PER_SECOND 150e6

struct host slow_host(void);

struct slow_totals {
    uint64_t seeks;
    unsigned disks_read;    /* Counts the disks from which file data was read. */
    double busy_seconds;    /* Adds up the time for which each disk was busy. */
    double busiest_seconds; /* Counts only the disk that was busy for longest. */
};

/* Waits for the disks to fall idle, and returns what they did since the last call. */
struct slow_totals slow_host_take_totals(void);

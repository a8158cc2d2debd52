/* mechanism.h: how the test drive behaves: its faults, its delays and its counts.
 *
 * Any thread may call any function. Reads, writes and flushes are served one at a time, and a delay
 * in one holds up the others. Orders and reports never wait for them.
 *
 * These orders take a number. All but the first are settings, which start at 0.
 *
 *     unreadable OFFSET    Reads of the 4 KiB sector at that byte fail until all of it is written.
 *     failure_ms N         A read that meets such a sector takes this long to fail.
 *     stall 1|0            No request is answered.
 *     pause_ms N           The next request, and only that one, takes this much longer.
 *     read_ms N            Every read takes this much longer.
 *     write_ms N           Every write takes this much longer.
 *     write_ms_per_mib N   Every write takes this much longer for each MiB in it.
 *     fail_reads 1|0       Every read fails.
 *     fail_writes 1|0      Every write fails, and changes nothing.
 *     fail_flushes 1|0     Every flush fails.
 *
 * These take none.
 *
 *     recover              Returns every setting to 0, and ends the delay in progress.
 *     reset_counts         Returns the counts of requests and bytes to 0.
 *
 * The report has these counts. A request is counted when the drive starts on it, even if it fails.
 *
 *     reads, writes, flushes, read_bytes, written_bytes
 *     failed_reads         Counted as the drive begins to spend failure_ms on the read.
 *     bad_sectors          How many sectors are unreadable now.
 *     busy                 1 while a request is being served or held up, otherwise 0. */
#pragma once

#include <stddef.h>
#include <sys/types.h>

struct mechanism;

/* Takes over the descriptor `image`, whose size must be a whole number of sectors. The mechanism
 * lasts as long as the process. Returns 0 or a negative errno value. */
int mechanism_new(int image, struct mechanism **out);
off_t mechanism_size(const struct mechanism *mechanism);

/* These return `length`, -EIO for a fault, or -EINVAL for a range that is not on the drive. */
int mechanism_read(struct mechanism *mechanism, void *bytes, size_t length, off_t offset);
int mechanism_write(struct mechanism *mechanism, const void *bytes, size_t length, off_t offset);

/* Returns 0 or -EIO. The drive cannot lose power, so the image itself is never flushed. */
int mechanism_flush(struct mechanism *mechanism);

/* Returns 0, or -EINVAL for an order that is unknown or whose number is out of range. */
int mechanism_obey(struct mechanism *mechanism, const char *order);

/* Writes a line "NAME NUMBER" for each count. Returns the text's length, or -ENOBUFS. */
int mechanism_report(struct mechanism *mechanism, char *text, size_t size);

sdfs-scrub(1)

# NAME

sdfs-scrub - check and repair an sdfs pool

# SYNOPSIS

*sdfs-scrub check* [*--json*] [*--limit* _RATE_] _POOL_++
*sdfs-scrub repair* [*--json*] [*--limit* _RATE_] [*--older-than* _DAYS_] _POOL_++
*sdfs-scrub progress* [*--json*] _POOL_++
*sdfs-scrub pause*|*resume*|*cancel* _POOL_

# DESCRIPTION

A scrub reads every sector of a pool from its disks: data, parity and each copy
of the metadata. The pool may be mounted and in use. _POOL_ is a mount point or
the pool's directories, as in *sdfs*(1). Only root and the user who opened the
pool may start or control a scrub.

# COMMANDS

*check*
	Reports damage, and lists the files that are beyond repair. On an unmounted
	pool it writes nothing.

*repair*
	The same, and rewrites what is bad, missing or stale. It takes back a disk
	that has returned, and rebuilds a lost one into an empty directory at the
	same path, provided that a drive is mounted there as one was before. An
	interrupted repair goes on where it stopped, and says so; only the one after
	that reads everything again.

*progress*, *pause*, *resume*, *cancel*
	Show or steer the running job, which may also be one of the long commands
	of *sdfs*(1). Ctrl-C in the job's own terminal cancels it too.

# OPTIONS

*--json*
	Print the report as JSON: *sectors_checked*, *bad_sectors*,
	*repaired_sectors*, *lost_sectors*, *missing_disks*, *rebuilt_disks*,
	*metadata_faults* and *damaged_files*. Each of those files has a *path* from
	the top of the pool and *ranges*, as pairs of offset and length.

*--limit* _RATE_
	Read at most this many bytes a second, such as 100M.

*--older-than* _DAYS_
	Pass over sound data that was verified more recently.

# EXIT STATUS

As for *fsck*(8), 0 or the sum of:

*1*
	Damage was repaired.

*4*
	Damage or a missing disk remains, or a disk was too late to be verified. This
	is always so when *check* finds any damage.

*8*
	It could not run.

*16*
	Wrong usage.

*32*
	It was cancelled.

# EXAMPLE

Repair the pool on _/mnt/pool_ now, and then every month:

```
sdfs-scrub repair /mnt/pool
systemctl enable --now sdfs-scrub@mnt-pool.timer
```

The timer's instance is what *systemd-escape --path* makes of the mount point.
Its unit has idle priority, but a mounted pool's daemon does the reading at its
own; add *--limit* to the unit to hold that back.

# SEE ALSO

*sdfs*(1), *sdfs-code*(1)

sdfs-scrub(1)

# NAME

sdfs-scrub - check and repair an sdfs pool

# SYNOPSIS

*sdfs-scrub check* [*--json*] [*--limit* _RATE_] _POOL_++
*sdfs-scrub repair* [*--json*] [*--limit* _RATE_] [*--older-than* _DAYS_] [*--unattended*] _POOL_++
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
	pool it writes nothing. A mounted pool repairs what the check has found a
	few seconds later, unless it was mounted with *ro* or *noheal*.

*repair*
	Does the same, and rewrites whatever is bad, missing or stale. It takes back
	a disk that has returned. It rebuilds a lost disk if there is an empty
	directory at the same path, but if a drive used to be mounted there, one
	must be mounted there again.

	After an interrupted repair, the next one resumes where it stopped, and says
	so. Run one more if you want everything to be read again. Unless the repair
	was cancelled, the next mount resumes it too.

*progress*, *pause*, *resume*, *cancel*
	These show or control the running job. That may be a scrub, or one of the
	long commands of *sdfs*(1). It may also be a job that the mount has resumed.
	Ctrl-C in the job's own terminal also cancels it.

	A cancelled job stays stopped, across mounts too, until its command is run
	again. A pause lasts only until the pool is unmounted. Other healing is not a
	job: *sdfs status* shows it, and the mount option *noheal* turns it off.

# OPTIONS

*--json*
	Prints the report as JSON, with the keys *sectors_checked*, *bad_sectors*,
	*repaired_sectors*, *lost_sectors*, *missing_disks*, *rebuilt_disks*,
	*metadata_faults* and *damaged_files*. Each damaged file has a *path* from
	the top of the pool, and its lost *ranges* as pairs of offset and length.

*--limit* _RATE_
	Reads at most this many bytes a second, such as 100M.

*--older-than* _DAYS_
	Skips data that was verified within that many days, unless it is known to be
	damaged.

*--unattended*
	Is for a repair that a timer starts, as the systemd unit's is. Such a repair
	does not finish an *add* or a *replace* that was cancelled, does not write
	without a majority of the disks, and retires no replaced disk while data is
	lost.

# EXIT STATUS

As with *fsck*(8), the exit status is 0 if nothing was wrong, and otherwise the
sum of these values:

*1*
	Damage was repaired.

*4*
	Damage or a missing disk remains, or a disk was too late to be verified.
	*check* returns this whenever it finds damage.

*8*
	The scrub could not run.

*16*
	The command line was wrong.

*32*
	The scrub was cancelled or interrupted.

# EXAMPLE

Repair the pool on _/mnt/pool_ now, and then every month:

```
sdfs-scrub repair /mnt/pool
systemctl enable --now sdfs-scrub@mnt-pool.timer
```

The name after the @ is the mount point, as *systemd-escape --path* prints it.
The service runs at idle priority, but on a mounted pool it is the daemon that
does the reading, at its own priority. To slow the scrub, add *--limit* to the
service.

# SEE ALSO

*sdfs*(1), *sdfs-code*(1)

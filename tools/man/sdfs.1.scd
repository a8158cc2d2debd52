sdfs(1)

# NAME

sdfs - pool several disks into a filesystem that survives lost disks and sectors

# SYNOPSIS

*sdfs create* [_shape_] [*--dry-run*] _DIR_...++
*sdfs mount* [*-f*] [*-o* _OPTIONS_] _DIR_... _MNT_++
*sdfs unmount* _MNT_++
*sdfs status* [*--json* | *--prometheus*] _POOL_++
*sdfs add* _DIR_ _POOL_++
*sdfs remove* _DISK_ _POOL_++
*sdfs replace* _DISK_ _DIR_ _POOL_++
*sdfs reshape* [_shape_] _POOL_++
*sdfs compact* _POOL_++
*sdfs extract* *--to* _DEST_ [*--only* _PATH_] _DIR_...++
*sdfs map* [*--json*] _FILE_++
*sdfs map --metadata* [*--json*] _POOL_

# DESCRIPTION

A pool is a set of directories, one on each disk, that is mounted through FUSE
as one filesystem. With parity _M_, every file can still be read after the loss
of any _M_ disks and of 2 more sectors in each stripe. With more damage than
that, a read returns the right bytes or fails with *EIO*. To check or repair a
pool, see *sdfs-scrub*(1).

_POOL_ is a mount point, or the pool's directories in any order. Lost disks may
be listed or left out. If the pool is mounted, its daemon does the work however
you name the pool, and it serves only root and the user who mounted it.

Directories may also be joined by colons. An argument that is itself an existing
path is not split. Write *\\:* for a colon that is part of a name.

_DISK_ is a directory, or the id that *status* shows. Sizes are written as 64K,
100M or 2G, in powers of 1024.

*add*, *remove*, *replace*, *reshape* and *compact* return when they are done,
and only one of them can run at a time. *sdfs-scrub*(1) can pause, resume and
cancel them. It is safe to stop one at any moment, and running it again finishes
the job. See also *HEALING*.

# COMMANDS

*create*
	Creates a pool. Each directory must be empty, except for _lost+found_. With
	*--dry-run*, it describes the pool and changes nothing.

*mount*
	Mounts a pool, and returns once the mount works. With *-f*, the daemon stays
	in the foreground. If a dead daemon has left a mount on _MNT_, that is
	removed first. SIGTERM, SIGINT and SIGHUP make the daemon unmount, commit
	and exit. The pool is mounted read-only unless more than half of its disks
	are present and at most _M_ are missing.

*unmount*
	Unmounts a pool, and returns once every change is durable and the disks are
	closed. It fails if the last commit failed, or if a bind mount keeps the
	pool open. For *umount*(8), see *UMOUNT HELPER*.

*status*
	Shows the pool's health, how many more disks it can lose, the state of each
	disk, and the command to run next. It changes nothing. It answers within 5
	seconds, so on an unmounted pool a disk that is still spinning up may show
	as late. The error columns count failed reads, failed writes and bad
	checksums. A call that was only late is not counted there.

*add*
	Adds an empty directory as a disk. Its space can be used at once, as the
	pool moves older data to it when it needs the room. If _DIR_ is a disk that
	is being removed or replaced, this calls that off.

*remove*
	Moves the data off a disk and retires the disk. If the disk is lost, its
	data is recovered from the others. If _DISK_ is the new disk of an
	unfinished *replace*, this calls the replacement off, and what had moved
	goes back.

*replace*
	Rebuilds the contents of a disk in an empty directory, and retires the old
	disk, which may be working or lost. If some data or metadata is beyond
	recovery, it still finishes, and then lists any damaged files and exits with
	1.

*reshape*
	Rewrites the data in the given shape, or in the pool's current shape if none
	is given. This also balances the data across the disks.

*compact*
	Reclaims the space of deleted and overwritten data now.

*extract*
	Copies an unmounted pool's files into _DEST_, which must be new or empty,
	with their attributes, links and holes. It needs no FUSE and writes nothing
	to the disks. *--only* copies a single file or directory. Give its path from
	the top of the pool, and it gets the same path under _DEST_. A damaged file
	is saved with zeros in its lost ranges, and is listed. Directories are
	followed to a depth of 2048.

*map*
	Shows the disks, shard files and sectors that hold a file of a mounted pool.
	With *--metadata*, it shows where the pool's labels, newest root and first
	page are stored.

# HEALING

A mounted pool does these things with no command, and says so in its log:

- It takes back a disk that was missing, late or failing, and writes to it only
  what it missed. It looks for a missing disk every 2 seconds, at the paths that
  it was mounted with, which wakes no other disk. A disk that keeps failing is
  tried less and less often, down to once in 4 hours.
- It repairs damage that a read or a check has found.
- It finishes an *add*, *remove*, *replace*, *reshape*, *compact* or repair that
  was interrupted before this mount: by an unmount, a crash, or SIGTERM or
  SIGKILL to the command. Such a job can be watched, paused and cancelled as if
  its command were running.

A job that was cancelled, by Ctrl-C or by *sdfs-scrub cancel*, stays stopped
until its command is run again. *status* gives the commands that finish an
*add*, *remove* or *replace*, and those that call it off.

Healing gives way to any job, and goes on 5 seconds after that has ended. It
never takes a blank drive. A mount that is read-only or has *noheal* does not
heal. A pool that has turned read-only reads again from the disks that come
back, but needs a new mount before it can be written. A new mount is also
needed for a disk whose own filesystem has turned read-only, as the pool goes on
reading from that filesystem and keeps it busy.

# SHAPE

*--parity* _M_
	Sets how many disks may be lost: 1 (the default), 2 or 3.

*--width* _N_
	Sets the most disks that a stripe spans, from _M_ + 1 to 32. The default,
	*auto*, uses every disk that has room.

*--code* *gf8*|*ring*
	Selects the erasure code. *gf8*, the default, computes in GF(2^8). *ring*
	needs only XOR.

*--rows* _R_
	Sets the number of rows in a stripe. The default, *auto*, is the most that
	the code allows. With fewer rows, a pool survives more bad sectors and uses
	more space.

# MOUNT OPTIONS

*ro*
	Mounts the pool read-only, and writes nothing to the disks.

*degraded*
	Allows writing without a majority of the disks. Never use this on both
	halves of a pool, because they cannot then be joined again.

*noheal*
	Turns off all that is described under *HEALING*. A read still rewrites a bad
	sector that it meets.

*allow_other*
	Lets other users in, as the permissions allow. A user other than root can
	use this option only if _/etc/fuse.conf_ has *user_allow_other*.

*cache_size=*_SIZE_
	Sets the size of the metadata cache. The default is 32M.

*commit=*_SECONDS_
	Sets the longest time that a change waits for a commit if nobody calls
	*fsync*(2). The default is 5, and the maximum is 3600.

*disk_timeout=*_SECONDS_
	Sets how long a commit waits for a disk that gives no answer, provided that
	the other disks are enough. The default is 30, and the maximum is 3600. A
	read or *fsync*(2) that cannot do without the disk waits 20 times as long,
	and then fails. See _drives.md_.

*on_event=*_PROGRAM_
	Runs _PROGRAM_ when the pool needs attention. See *EVENTS*.

*log=*_FILE_
	Appends the log to _FILE_. Otherwise it goes to syslog, or with *-f* to
	standard error.

These options are passed on to the kernel: *nosuid*, *nodev*, *noexec*,
*noatime*, *sync*, their opposites, *allow_root* and SELinux contexts. The other
access-time options, and those meant for *mount*(8) or systemd, are accepted and
ignored. Any other option is an error. Write a comma within a value as *\\,*.

In *fstab*(5) the type is *fuse.sdfs*:

```
/mnt/disk1:/mnt/disk2:/mnt/disk3 /mnt/pool fuse.sdfs allow_other,nofail 0 0
```

# UMOUNT HELPER

*umount*(8) runs _/sbin/umount.fuse.sdfs_, which is a link to *sdfs* that waits
as *unmount* does. If a bind mount keeps the pool open, the helper commits every
change and succeeds. It exits with 0 on success, with 1 for wrong usage, and
with 32 if the pool is still mounted or its last commit failed. *umount* passes
these options to it:

*-l*
	Detaches the mount even if it is busy or the daemon does not answer.

*-f*
	Does the same, but waits at most a second for the daemon, and warns if it
	has not confirmed the last commit by then. When root uses this, open files
	and bind mounts stop working.

*-r*
	If the mount is busy, makes it read-only and commits every change.

*-v*, *-N* _NAMESPACE_
	These mean the same as for *umount*. *-c*, *-n* and *-t* are accepted and
	ignored.

Root's *umount* finds the helper only for a mount that is listed in
_/run/mount/utab_, so a daemon that runs as root keeps an entry there. For a
bind mount or another user's mount, root needs *umount -c*.

*fusermount3 -u*, *umount -i* and a build that is not installed do not run the
helper, so they return before the last commit. The daemon still makes that
commit, and the next command on the pool waits for it.

# EVENTS

The *on_event* program is run as the user who mounted the pool, with no shell
and no arguments. Its environment has only *PATH* and these variables:

*SDFS_EVENT*
	The kind of event: *disk_missing*, *disk_failing*, *disk_returned*,
	*damage_found*, *damage_repaired*, *nearly_full* or *read_only*. A
	*nearly_full* event that names a disk means that other data has filled it,
	and that the pool takes no new data.

*SDFS_MESSAGE*
	The sentence that was logged. Like the paths, it may hold any bytes.

*SDFS_DISK*
	The disk's directory. It is empty if the event is not about one disk.

*SDFS_MOUNT*, *SDFS_POOL*
	The mount point, and the pool's id.

*SDFS_COUNT*
	The number of events that are being reported together.

Each kind of event is reported at most once in 10 minutes for each disk. Repeats
are reported together when that time is up, or at unmount. Up to 8 programs run
at once, and one that runs for a minute is killed. The pool never waits for
them.

# OUTPUT

Results go to standard output. Warnings, errors and progress go to standard
error. Text output shows a backslash as *\\\\*, and control characters and
invalid UTF-8 as *\\x*_NN_. In JSON, a path that is not UTF-8 has its bytes in
*path_hex* too. Colour is used only on a terminal, and not if *NO_COLOR* is set.

*status --json* prints one object. These are its main keys:

*state*
	The pool is *healthy*, *degraded* or *damaged*.

*parity*, *can_lose_disks*
	These give the pool's parity, and how many more disks it can lose now.

*size_bytes*, *free_bytes*
	These give the pool's usable space, and how much of it is free.

*crowded_out*
	This is true if other data has filled so many disks that the pool takes no
	new data. Those disks have *filled_from_outside* set.

*last_scrub*
	This is when a scrub last finished, in seconds since 1970, or null.

*mount_point*
	This is present only if the pool is mounted.

*writable*, *read_only_reason*
	These tell whether the pool is open and takes writes, and what prevents it.

*running*
	This is the running job as *sdfs-scrub progress --json* prints it, or null.

*heals*
	This is true if the pool is mounted and heals itself.

*healing*
	While the pool is healing or finishing a job by itself, this has the *work*
	in words, *done_bytes* and *total_bytes*. Otherwise it is null.

*disks*
	Each disk has an *id*, a *path*, and a *state* of *ok*, *missing*, *stale*
	or *failing*. It also has *size_bytes*, *used_bytes*, *read_errors*,
	*write_errors*, *checksum_errors*, *late* and *late_calls*. *joining* is true
	until a new disk has been filled, and *leaving* while a disk is being
	removed or replaced; *successor* is then the id of the disk that takes its
	place, or null. *metadata_damaged* is true while a copy of the metadata on
	the disk has bad sectors. *read_only* is true if the disk's own filesystem
	has turned read-only.

# EXIT STATUS

*sdfs* exits with 0 on success, 1 on failure and 2 for wrong usage. *status*
exits with 0 only if the pool is healthy.

# EXAMPLE

```
sdfs create --parity 1 /mnt/disk1 /mnt/disk2 /mnt/disk3
sdfs mount /mnt/disk1 /mnt/disk2 /mnt/disk3 /mnt/pool
sdfs status /mnt/pool
```

# SEE ALSO

*sdfs-scrub*(1), *sdfs-code*(1), *mount.fuse3*(8), and _guide.md_,
_recovery.md_ and _drives.md_ in the package's documentation.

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
as one filesystem. With parity _M_, every file still reads after the loss of any
_M_ disks and of 2 more sectors in each stripe. Beyond that, a read gives the
right bytes or *EIO*. To check or repair a pool, see *sdfs-scrub*(1).

_POOL_ is a mount point, or the pool's directories in any order. Lost ones may
be listed or left out. If the pool is mounted, its daemon does the work either
way; only root and the user who mounted it may ask.

Directories may also be joined by colons. An argument that names something as
it stands is not split, and *\\:* is a colon that never splits.

_DISK_ is a directory, or the id that *status* shows. Sizes are written as 64K,
100M or 2G, in powers of 1024.

*add*, *remove*, *replace*, *reshape* and *compact* return when they are done,
and one runs at a time. Ctrl-C stops one safely, and running it again finishes
it. *sdfs-scrub*(1) can pause, resume and cancel them too.

# COMMANDS

*create*
	Makes a pool. Each directory must be empty but for _lost+found_. With
	*--dry-run*, says what it would make.

*mount*
	Returns once the mount works, or with *-f* stays in the foreground. Clears
	away a dead mount on _MNT_ first. SIGTERM, SIGINT and SIGHUP make the daemon
	unmount, commit and end. A pool with no more than half of its disks is
	mounted read-only.

*unmount*
	Returns once all is durable and the disks are free, and fails if the last
	commit did. It also fails if a bind mount keeps the pool open. For
	*umount*(8), see *UMOUNT HELPER*.

*status*
	Shows the pool's health, what it can still survive, its disks, and the
	command to run next. It changes nothing. It answers within 5 seconds, so on
	an unmounted pool a disk that is still spinning up may show as late.
	The error columns count failed reads, failed writes and bad checksums. A call
	that was only late is none of these.

*add*
	Adds an empty directory as a disk. Its space can be used at once.

*remove*
	Moves the data off a disk, or rebuilds around a lost one, and retires it.

*replace*
	Rebuilds a live or a lost disk in an empty directory, and retires it. If
	data or metadata was beyond recovery, it finishes, lists any damaged files
	and exits with 1.

*reshape*
	Rewrites the data in the shape given, or in the present one, and evens out
	the disks.

*compact*
	Reclaims the space of deleted and overwritten data now.

*extract*
	Copies an unmounted pool's files into _DEST_, which must be new or empty,
	with their attributes, links and holes. It needs no FUSE and writes nothing
	to the disks. *--only* takes one path from the top of the pool, which keeps
	its place under _DEST_. A damaged file is saved with zeros in its lost
	ranges, and is listed. Directories are followed to a depth of 2048.

*map*
	Shows the disks, shard files and sectors that hold a file of a mounted pool,
	or with *--metadata* the pool's labels, newest root and first page.

# SHAPE

*--parity* _M_
	How many disks may be lost: 1 (the default), 2 or 3.

*--width* _N_
	Disks in a stripe, from _M_ + 1 to 32. The default, *auto*, uses every disk
	that has room.

*--code* *gf8*|*ring*
	Arithmetic in GF(2^8), the default, or in a ring that needs only XOR.

*--rows* _R_
	Rows in a stripe. The default, *auto*, is the most that the code allows.
	Fewer rows survive more bad sectors and take more space.

# MOUNT OPTIONS

*ro*
	Write nothing to the disks.

*degraded*
	Take writes without a majority of the disks. Never do this to both halves of
	a pool: they cannot be joined again.

*allow_other*
	Let other users in, as permissions allow. Users other than root need
	*user_allow_other* in _/etc/fuse.conf_ for it.

*cache_size=*_SIZE_
	Memory for metadata. The default is 32M.

*commit=*_SECONDS_
	The longest that a change stays unsaved without *fsync*(2). The default is 5.

*disk_timeout=*_SECONDS_
	How long a disk may give no answer before a commit goes on without it, if the
	others can. The default is 30. A read or *fsync*(2) that cannot do without
	the disk waits 20 times as long, and then fails. See _drives.md_.

*on_event=*_PROGRAM_
	See *EVENTS*.

*log=*_FILE_
	Append the log to _FILE_. Otherwise it goes to syslog, or with *-f* to
	standard error.

The kernel gets *nosuid*, *nodev*, *noexec*, *noatime*, *sync*, their opposites,
*allow_root* and SELinux contexts. The other access-time options, and those
meant for *mount*(8) or systemd, are accepted and do nothing. Any other option is
refused by name. Write a comma within a value as *\\,*.

In *fstab*(5) the type is *fuse.sdfs*:

```
/mnt/disk1:/mnt/disk2:/mnt/disk3 /mnt/pool fuse.sdfs allow_other,nofail 0 0
```

# UMOUNT HELPER

*umount*(8) runs _/sbin/umount.fuse.sdfs_, a link to *sdfs* that waits as
*unmount* does. If a bind mount keeps the pool open, it saves everything and
succeeds. It exits with 0, with 1 for wrong usage, or with 32 if the pool is
still mounted or its last commit failed. These options of *umount* reach it:

*-l*
	Detach the mount even if it is busy or the daemon does not answer.

*-f*
	The same, but wait at most a second for the daemon, and warn if it has not
	reported by then. For root, open files and bind mounts stop working.

*-r*
	If the mount is busy, make it read-only and save everything.

*-v*, *-N* _NAMESPACE_
	As for *umount*. *-c*, *-n* and *-t* are accepted and change nothing.

Root's *umount* finds the helper only for a mount that is listed in
_/run/mount/utab_, so a daemon that runs as root keeps an entry there. For a bind
mount or another user's mount, root needs *umount -c*.

*fusermount3 -u*, *umount -i* and a build that is not installed run no helper.
They return before the last commit, and the next command on the pool waits for
it.

# EVENTS

The *on_event* program is run as the user who mounted, with no shell and no
arguments. Its environment is *PATH* and:

*SDFS_EVENT*
	*disk_missing*, *disk_failing*, *disk_returned*, *damage_found*,
	*damage_repaired*, *nearly_full* or *read_only*.

*SDFS_MESSAGE*
	The sentence that was logged. Like the paths, it may hold any bytes.

*SDFS_DISK*
	The disk's directory, or nothing.

*SDFS_MOUNT*, *SDFS_POOL*
	The mount point, and the pool's id.

*SDFS_COUNT*
	How many events this run stands for.

Each kind of event is told at most once in 10 minutes for each disk. Repeats are
told together when that time is up, or at unmount. Up to 8 programs run at once,
and one that takes a minute is killed. The pool never waits for one.

# OUTPUT

Results go to standard output; warnings, errors and progress go to standard
error. Text shows a backslash as *\\\\*, and control characters and invalid UTF-8
as *\\x*_NN_. In JSON, a path that is not UTF-8 has its bytes in *path_hex* too.
Colour is used only on a terminal, and not if *NO_COLOR* is set.

# EXIT STATUS

0 on success, 1 on failure and 2 for wrong usage. *status* exits with 0 only if
the pool is healthy.

# EXAMPLE

```
sdfs create --parity 1 /mnt/disk1 /mnt/disk2 /mnt/disk3
sdfs mount /mnt/disk1 /mnt/disk2 /mnt/disk3 /mnt/pool
sdfs status /mnt/pool
```

# SEE ALSO

*sdfs-scrub*(1), *sdfs-code*(1), *mount.fuse3*(8), and _guide.md_,
_recovery.md_ and _drives.md_ in the package's documentation.

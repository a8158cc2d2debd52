/* schema.c: the tables, which docs/format.md explains. A step that has been released never changes,
 * so add another. segments.h names the states and the health that the indexes on segments use. */
#include "fs/meta/schema.h"

const char *const schema_steps[SCHEMA_VERSION] = {
    "CREATE TABLE counters(id INTEGER PRIMARY KEY, value);"
    "CREATE TABLE disks(slot INTEGER PRIMARY KEY, path, mount_point);"
    "CREATE TABLE retired(id INTEGER PRIMARY KEY, path);"

    "CREATE TABLE inodes(id INTEGER PRIMARY KEY, generation, mode, uid, gid, links, size, stored,"
    " parent, device, has_xattrs, atime, atime_ns, mtime, mtime_ns, ctime, ctime_ns);"
    "CREATE TABLE targets(inode INTEGER PRIMARY KEY, target);"
    "CREATE TABLE xattrs(inode, name, value, PRIMARY KEY(inode, name));"
    "CREATE TABLE unfinished(inode INTEGER PRIMARY KEY);"

    "CREATE TABLE entries(parent, cookie, name, inode, type, PRIMARY KEY(parent, cookie))"
    " WITHOUT ROWID;"
    "CREATE UNIQUE INDEX entries_by_name ON entries(parent, name);"
    "CREATE INDEX entries_by_inode ON entries(inode);"

    "CREATE TABLE extents(inode, start, length, segment, position, PRIMARY KEY(inode, start))"
    " WITHOUT ROWID;"
    "CREATE INDEX extents_by_segment ON extents(segment, position);"

    "CREATE TABLE segments(id INTEGER PRIMARY KEY, salt, code, parity, stripe_rows, incomplete,"
    " state, health, shared, live, fill, written, verified, pass, disks, runs);"
    "CREATE INDEX segments_by_fill ON segments(fill) WHERE state = 1 AND health < 2;"
    "CREATE INDEX segments_in_transit ON segments(state) WHERE state <> 1;"
    "CREATE TABLE placements(disks, sound, needed, health, segments,"
    " PRIMARY KEY(disks, sound, needed, health)) WITHOUT ROWID;",

    /* Version 1 does not say which columns are damaged, so in an unsound segment all may be. */
    "ALTER TABLE segments ADD COLUMN damaged;"
    "ALTER TABLE retired ADD COLUMN epoch;"
    "ALTER TABLE retired ADD COLUMN generation;"
    "ALTER TABLE retired ADD COLUMN mount_point;"
    "ALTER TABLE placements RENAME TO old_placements;"
    "CREATE TABLE placements(disks, complete, damaged, needed, health, segments,"
    " PRIMARY KEY(disks, complete, damaged, needed, health)) WITHOUT ROWID;"
    "INSERT INTO placements SELECT disks, sound, iif(health = 0, 0, disks), needed, health,"
    " segments FROM old_placements;"
    "DROP TABLE old_placements;",
};

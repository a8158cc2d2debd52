# The core: everything below FUSE.
fs_sources = files(
  'disk/backing.c', 'disk/bad_sectors.c', 'disk/buffer.c', 'disk/checksum.c', 'disk/disk.c',
  'disk/files.c', 'disk/health.c', 'disk/host_posix.c', 'disk/label.c', 'disk/lateness.c',
  'disk/problem.c', 'disk/reads.c', 'disk/thread.c', 'disk/writeback.c',
  'meta/assemble.c', 'meta/audit.c', 'meta/entries.c', 'meta/extents.c', 'meta/inodes.c',
  'meta/late.c', 'meta/locations.c', 'meta/members.c', 'meta/meta.c', 'meta/mirrors.c',
  'meta/pages.c', 'meta/pages_verify.c', 'meta/root.c', 'meta/schema.c', 'meta/segments.c',
  'meta/vfs.c',
  'store/ahead.c', 'store/fetch.c', 'store/geometry.c', 'store/image.c', 'store/reader.c',
  'store/reap.c', 'store/recover.c', 'store/rewrite.c', 'store/runs.c', 'store/sector.c',
  'store/segment.c', 'store/space.c', 'store/store.c', 'store/writer.c',
  'tree/acl.c', 'tree/attributes.c', 'tree/commit.c', 'tree/contents.c', 'tree/create.c',
  'tree/inode.c', 'tree/map.c', 'tree/mender.c', 'tree/names.c', 'tree/operation.c', 'tree/pool.c',
  'tree/read.c', 'tree/read_ahead.c', 'tree/relocate.c', 'tree/status.c', 'tree/verify.c',
  'tree/write.c', 'tree/xattr.c',
  'upkeep/cleaner.c', 'upkeep/commands.c', 'upkeep/damage.c', 'upkeep/job.c', 'upkeep/roster.c',
  'upkeep/scrub.c', 'upkeep/verify_metadata.c', 'upkeep/verify_segment.c',
)

# Only some builds of xxhash pick a vector kernel at run time.
fs_arguments = []
if cc.has_function('XXH3_64bits_withSeed_dispatch', prefix: '#include <xxh_x86dispatch.h>',
                   dependencies: xxhash)
  fs_arguments += '-DHAVE_XXH3_DISPATCH'
endif

fs_needs = [sdcode_dep, xxhash, sqlite, threads]
fs_library = static_library('sdfs-core', fs_sources,
  c_args: fs_arguments, include_directories: top, dependencies: fs_needs)
fs_dep = declare_dependency(link_with: fs_library, include_directories: top, dependencies: fs_needs)

subdir('fuse')

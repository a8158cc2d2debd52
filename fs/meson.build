# The core: everything below FUSE.
fs_sources = files(
  'base/assertion.c', 'base/buffer.c', 'base/checksum.c', 'base/clock.c', 'base/hash_table.c',
  'base/lock.c', 'base/problem.c', 'base/thread.c',
  'disk/backing.c', 'disk/bad_sectors.c', 'disk/directory.c', 'disk/disk.c', 'disk/execute.c',
  'disk/files.c', 'disk/health.c', 'disk/host.c', 'disk/host_posix.c', 'disk/lateness.c',
  'disk/queue.c', 'disk/read_files.c', 'disk/reads.c', 'disk/request.c', 'disk/writeback.c',
  'members/assemble.c', 'members/candidate.c', 'members/directory.c', 'members/gate.c',
  'members/headers.c', 'members/intent.c', 'members/label.c', 'members/last_resort.c',
  'members/late.c', 'members/margin.c', 'members/members.c', 'members/publish.c',
  'members/quorum.c', 'members/root.c', 'members/roster.c', 'members/survey.c',
  'members/upgrade.c',
  'meta/audit.c', 'meta/entries.c', 'meta/extents.c', 'meta/inodes.c', 'meta/locations.c',
  'meta/meta.c', 'meta/mirrors_read.c', 'meta/mirrors_write.c', 'meta/pages.c',
  'meta/pages_verify.c', 'meta/query.c', 'meta/schema.c', 'meta/segments.c', 'meta/vfs.c',
  'store/coder.c', 'store/estimate.c', 'store/fetch.c', 'store/geometry.c', 'store/move.c',
  'store/read_ahead.c', 'store/read_request.c', 'store/reap.c', 'store/recover.c',
  'store/rewrite.c', 'store/run_buffer.c', 'store/run_image.c', 'store/run_image_write.c',
  'store/runs.c', 'store/sector.c', 'store/segment.c', 'store/segment_record.c',
  'store/segment_view.c', 'store/shard_name.c', 'store/shard_read.c', 'store/space.c',
  'store/store.c', 'store/streams.c', 'store/sweep.c',
  'pool/commit.c', 'pool/committer.c', 'pool/contents.c', 'pool/copies.c', 'pool/create.c',
  'pool/extent_edit.c', 'pool/histories.c', 'pool/inode.c', 'pool/open.c', 'pool/operation.c',
  'pool/protection.c', 'pool/read_repair.c', 'pool/read_window.c', 'pool/relocate.c', 'pool/room.c',
  'pool/state.c', 'pool/status.c', 'pool/verify.c',
  'tree/acl.c', 'tree/attributes.c', 'tree/describe.c', 'tree/map.c', 'tree/names.c', 'tree/read.c',
  'tree/write.c', 'tree/xattr.c',
  'upkeep/cleaner.c', 'upkeep/commands.c', 'upkeep/damage.c', 'upkeep/findings.c',
  'upkeep/healer.c', 'upkeep/job.c', 'upkeep/mend.c', 'upkeep/newcomer.c', 'upkeep/next_step.c',
  'upkeep/outcome.c', 'upkeep/reconcile.c', 'upkeep/release.c', 'upkeep/rewrite.c',
  'upkeep/round.c', 'upkeep/scrub.c', 'upkeep/spread.c', 'upkeep/take_back.c', 'upkeep/upkeep.c',
  'upkeep/verify_metadata.c', 'upkeep/verify_segment.c',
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

# The daemon and the control protocol, which the tools share.
daemon_sources = files(
  'control/channel.c', 'control/commands.c', 'control/control.c', 'control/events.c',
  'control/held.c', 'control/hook.c', 'control/log.c', 'control/request.c', 'control/text.c',
  'fuse/daemon.c', 'fuse/loop.c', 'fuse/mappable.c', 'fuse/mounts.c',
  'fuse/on_attributes.c', 'fuse/on_contents.c', 'fuse/on_names.c', 'fuse/operations.c',
  'fuse/setgid.c', 'fuse/utab.c', 'fuse/waits.c',
)
fuse_library = static_library('sdfs-fuse', daemon_sources,
  include_directories: top,
  dependencies: [fs_dep, fuse, jansson, libmount, threads])
fuse_dep = declare_dependency(
  link_with: fuse_library,
  include_directories: top,
  dependencies: [fs_dep, fuse, jansson, threads])

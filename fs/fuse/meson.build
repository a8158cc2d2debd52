# The daemon and the control protocol, which the tools share.
fuse_library = static_library('sdfs-fuse',
  files('channel.c', 'commands.c', 'control.c', 'daemon.c', 'events.c', 'held.c', 'hook.c',
        'log.c', 'loop.c', 'mappable.c', 'mounts.c', 'operations.c', 'request.c', 'setgid.c',
        'text.c', 'utab.c', 'waits.c'),
  include_directories: top,
  dependencies: [fs_dep, fuse, jansson, libmount, threads])

fuse_dep = declare_dependency(
  link_with: fuse_library,
  include_directories: top,
  dependencies: [fs_dep, fuse, jansson, threads])

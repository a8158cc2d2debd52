# What the programs share. It needs only libc, so that sdfs-code gains neither FUSE nor SQLite.
common_library = static_library('sdfs-common', 'number.c', 'progress_bar.c',
  include_directories: top)
common_dep = declare_dependency(link_with: common_library, include_directories: top)

subdir('common')
subdir('code')
subdir('man')
subdir('system')

cli_library = static_library('sdfs-cli',
  files('cli/advice.c', 'cli/cli.c', 'cli/client.c', 'cli/connect.c', 'cli/damage.c', 'cli/disks.c',
        'cli/extract.c', 'cli/map.c', 'cli/meter.c', 'cli/mount.c', 'cli/mount_options.c',
        'cli/report_advice.c', 'cli/report_prometheus.c', 'cli/report_text.c', 'cli/salvage.c',
        'cli/status.c', 'cli/target.c', 'cli/umount_helper.c', 'cli/unmount.c'),
  dependencies: [fuse_dep, common_dep])

sdfs = executable('sdfs', 'cli/sdfs_main.c',
  link_with: cli_library, dependencies: fuse_dep, install: true)
sdfs_scrub = executable('sdfs-scrub', 'cli/scrub_main.c',
  link_with: cli_library, dependencies: fuse_dep, install: true)

# umount(8) looks for its helpers only in /sbin, whatever the prefix. An installation with a prefix
# of its own may have no right to write there, so it stays inside that prefix.
helper_dir = get_option('umount_helper_dir')
if helper_dir == ''
  helper_dir = get_option('prefix') in ['/usr', '/usr/local'] ? '/sbin' : get_option('sbindir')
endif
install_symlink('umount.fuse.sdfs', install_dir: helper_dir,
  pointing_to: get_option('prefix') / get_option('bindir') / 'sdfs')

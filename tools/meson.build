subdir('code')
subdir('man')
subdir('system')

cli_library = static_library('sdfs-cli',
  files('cli/cli.c', 'cli/client.c', 'cli/damage.c', 'cli/disks.c', 'cli/extract.c', 'cli/map.c',
        'cli/meter.c', 'cli/mount.c', 'cli/reach.c', 'cli/report_prometheus.c',
        'cli/report_text.c', 'cli/salvage.c', 'cli/status.c', 'cli/target.c'),
  dependencies: fuse_dep)

sdfs = executable('sdfs', 'cli/sdfs_main.c',
  link_with: cli_library, dependencies: fuse_dep, install: true)
sdfs_scrub = executable('sdfs-scrub', 'cli/scrub_main.c',
  link_with: cli_library, dependencies: fuse_dep, install: true)

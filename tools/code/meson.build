sdfs_code = executable('sdfs-code', 'arguments.c', 'main.c', 'progress.c',
  dependencies: [sdcode_dep, common_dep, jansson],
  install: true)

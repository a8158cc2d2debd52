executable('drive', 'drive.c', 'mechanism.c', include_directories: top,
  dependencies: [fuse, threads])
executable('scatter', 'scatter.c', dependencies: xxhash)

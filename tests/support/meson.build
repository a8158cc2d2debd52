executable('faultfs', 'faultfs.c', dependencies: fuse)
executable('scatter', 'scatter.c', dependencies: xxhash)

isal = dependency('libisal', required: false)
if isal.found()
  benchmark('codec', executable('bench-codec', 'codec.c', dependencies: [sdcode_dep, isal]),
    timeout: 300)
endif

# tests/bench/run.sh runs these programs. They are not part of the test suite.
executable('workload', 'workload.c', include_directories: top)
executable('amplification', 'amplification.c', 'bench_pool.c',
  include_directories: top, dependencies: [fs_dep])
executable('slow_disks', 'slow_disks.c', 'slow_host.c', 'bench_pool.c',
  include_directories: top, dependencies: [fs_dep, threads, xxhash])

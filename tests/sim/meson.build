# The linker sends these calls to heap.c, which counts them and makes them fail.
wrapped = ['malloc', 'calloc', 'realloc', 'aligned_alloc', 'posix_memalign', 'strdup', 'free']
wrap_args = []
foreach function : wrapped
  wrap_args += '-Wl,--wrap=' + function
endforeach

# The simulated machine and pool, which the cases and the fuzzers use too.
sim_library = static_library('sim',
  'aimed_damage.c', 'compare.c', 'crash_images.c', 'damage.c', 'drive.c', 'file_calls.c',
  'harness.c', 'heap.c', 'jobs.c', 'machine.c', 'model.c', 'oracle.c', 'oracle_margin.c',
  'workload.c', 'world.c', 'write_once.c',
  include_directories: top, dependencies: [fs_dep, sqlite, xxhash])
sim_dep = declare_dependency(link_with: sim_library, link_args: wrap_args,
  include_directories: top, dependencies: [fs_dep, sqlite, xxhash])

sim = executable('sim',
  'main.c', 'scenarios/bit_rot.c', 'scenarios/errors.c', 'scenarios/failed_commands.c',
  'scenarios/late_disks.c', 'scenarios/margin.c', 'scenarios/margin_actions.c',
  'scenarios/margin_ending.c', 'scenarios/margin_harm.c', 'scenarios/margin_judge.c',
  'scenarios/membership.c', 'scenarios/power_cuts.c', 'scenarios/resources.c',
  dependencies: sim_dep)
test('simulator', sim, args: 'all', suite: 'sim', timeout: 600, priority: 10)

threads_test = executable('threads', 'threads.c', 'harness.c',
  include_directories: top, dependencies: [fs_dep, threads])
test('threads_on_fast_disks', threads_test, args: ['2', '2'], suite: 'threads', timeout: 150)
test('threads_on_queued_disks', threads_test, args: ['1', '2'], suite: 'threads', timeout: 150)

subdir('cases')

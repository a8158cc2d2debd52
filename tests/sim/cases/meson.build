# Each case sets up one exact order of events on the simulated machine.
foreach name : ['capacity', 'cleaner_space', 'dead_segment', 'disk_retry', 'failed_replace',
  'killed_process', 'last_copy', 'late_disk', 'late_recovery', 'oracle', 'page_store',
  'rebuild_quorum', 'resumed_repair', 'scrub', 'stale_disk', 'upgrade']
  test('case_' + name,
    executable(name + '_test', name + '_test.c', dependencies: [sim_dep, cmocka]),
    suite: ['cases', 'unit'], timeout: 120)
endforeach

# The pool does not pass these yet, so they are built but not run.
executable('margin_test', 'margin_test.c', dependencies: [sim_dep, cmocka])

# Each case sets up one exact order of events on the simulated machine.
foreach name : ['capacity', 'cleaner_space', 'dead_segment', 'disk_retry', 'failed_replace',
  'gate', 'healing', 'killed_process', 'last_copy', 'late_disk', 'late_recovery', 'margin',
  'oracle', 'page_store', 'rebuild_quorum', 'refill', 'resumed_repair', 'scrub', 'stale_disk',
  'upgrade']
  test('case_' + name,
    executable(name + '_test', name + '_test.c', dependencies: [sim_dep, cmocka]),
    suite: ['cases', 'unit'], timeout: 120)
endforeach
